"""Matching the boundary of a 3D mesh."""
