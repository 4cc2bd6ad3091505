"""Two solvers, neither of which knows of heads.

``system`` factors a sum of dense blocks along a ``tree``. ``multigrid`` iterates, on
the levels of a voxel grid or on those that ``aggregation`` finds for a sparse matrix.
"""
