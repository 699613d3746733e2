"""Matching the boundary of a planar mesh."""
