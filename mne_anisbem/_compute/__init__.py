"""Compiled kernels, threads, and arithmetic that every trade shares."""
