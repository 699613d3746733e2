"""Boundaries, reference cells, closest points and connectivity."""
