"""Optimization statements. TAO is called from here alone."""
