"""Tissues, and what the labels of each program mean."""
