"""Heads of nested layers: from surfaces, from a T1 or from labels."""
