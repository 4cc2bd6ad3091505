"""The ways to build a head: of nested layers, from labels alone, from a mesh."""
