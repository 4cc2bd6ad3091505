"""The scalp and skull of a head, found in its T1 around the labels of its brain."""
