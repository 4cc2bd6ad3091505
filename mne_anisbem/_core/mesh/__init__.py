"""Meshes: checks, repair, searches and filling with tetrahedra."""
