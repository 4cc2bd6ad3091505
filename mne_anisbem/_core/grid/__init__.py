"""Images on voxel grids, and masks on them. Lengths are in mm."""
