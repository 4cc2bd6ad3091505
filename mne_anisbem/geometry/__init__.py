"""Surfaces and tetrahedra: checks, repair, meshing, merging and searches."""
