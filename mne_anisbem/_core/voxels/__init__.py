"""Trilinear elements on voxels, for detail that the finite elements cannot follow.

Everything is in the grid's own coordinates: node (i, j, k) is at that point, and is the
lowest corner of voxel (i, j, k). A tensor is its six components ``UPPER`` there.
"""
