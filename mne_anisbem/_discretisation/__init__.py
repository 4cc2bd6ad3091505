"""From a head to its equations: domains and cells, unknowns, blocks."""
