"""A sparse direct solver for sums of dense blocks. It knows nothing of heads."""
