"""Tensor images, their file conventions, and the rules that give conductivity."""
