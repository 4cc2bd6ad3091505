"""Gmsh's meshes."""
