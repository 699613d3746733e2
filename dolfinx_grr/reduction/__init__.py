"""Compressing families of maps."""
