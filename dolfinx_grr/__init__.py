"""Geometry registration and reduction for FEniCSx."""
