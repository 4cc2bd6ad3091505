"""Tensor images: their registration, their checks, and their conductivity."""
