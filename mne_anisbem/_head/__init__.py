"""A head: its geometry, conductivity and size."""
