"""Pictures of morphed meshes and of solutions. They need no display."""

from dolfinx_grr.plotting.fields import plot_fields
from dolfinx_grr.plotting.figure import check_picture
from dolfinx_grr.plotting.morph import plot_morph

__all__ = ["check_picture", "plot_fields", "plot_morph"]
