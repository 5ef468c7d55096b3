"""The multilevel SVD."""
