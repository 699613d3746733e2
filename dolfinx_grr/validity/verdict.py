"""What the checks found in a moved mesh."""

from dataclasses import dataclass

from dolfinx_grr.arrays import Array


@dataclass(frozen=True, eq=False)
class Verdict:
    """The state of a moved mesh. `x` is this rank's; the rest is the same on all ranks.

    Attributes:
        x: The moved nodes.
        inverted: The number of cells that change sign.
        overlap: If no cell is inverted, a place in the unmoved mesh that would lie in another cell; or None.
        quality: The least cell quality; 0 if a cell is inverted.
        cell: The input number of the worst cell: the first that is inverted, or else the one of least quality.
        centre: The mean of that cell's vertices in the unmoved mesh.
        notes: What a report should say besides.
    """

    x: Array
    inverted: int
    overlap: tuple[float, ...] | None
    quality: float
    cell: int
    centre: tuple[float, ...]
    notes: tuple[str, ...] = ()

    @property
    def crossed(self) -> bool:
        """Whether cells overlap although none is inverted."""
        return self.overlap is not None

    @property
    def valid(self) -> bool:
        return self.inverted == 0 and not self.crossed

    @property
    def fault(self) -> str:
        """Why the mesh is not valid, in words. Places are those of the unmoved mesh."""
        if self.overlap is not None:
            return f"the boundary at {in_words(self.overlap)} would cross itself or lie inside the mesh"
        return f"{self.inverted} cells would be inverted, such as cell {self.cell} at {in_words(self.centre)}"


def in_words(point: tuple[float, ...]) -> str:
    """Coordinates for a message."""
    return f"({', '.join(f'{value:.6g}' for value in point)})"
