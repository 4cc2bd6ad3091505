"""A head, and the ways to build one."""
