"""Checks on arguments, messages, memory limits and safe writing."""
