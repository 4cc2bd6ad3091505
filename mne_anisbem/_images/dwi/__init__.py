"""Diffusion scans: their volumes, their b-vectors, and the brain in their tensors."""
