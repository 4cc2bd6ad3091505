"""Fitting dipoles to data, given the gain."""
