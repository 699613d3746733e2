"""Functionals of a displacement, written in UFL."""
