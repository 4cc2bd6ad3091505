"""Finite elements, for tissue whose conductivity varies."""
