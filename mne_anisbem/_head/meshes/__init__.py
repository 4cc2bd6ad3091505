"""Heads that come as tetrahedra or as interfaces."""
