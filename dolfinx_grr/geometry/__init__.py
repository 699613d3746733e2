"""Boundaries, cells, distances and proofs of validity."""
