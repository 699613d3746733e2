"""The region that a mesh fills."""

from dolfinx_grr.geometry.boundary import Boundary

Domain = Boundary
