"""Arithmetic that the methods share: tensors, vectors, quadrature."""
