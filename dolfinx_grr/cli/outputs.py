"""The files that `dolfinx-grr morph` writes for a shape. In a series, each has the number of its frame."""

import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

from dolfinx_grr import io
from dolfinx_grr.cli.files import check_outputs
from dolfinx_grr.cli.fitter import Fitter
from dolfinx_grr.errors import InputError
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.series import INDEX_SUFFIX, Series, numbered
from dolfinx_grr.parallel import on_root
from dolfinx_grr.progress import say
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.report import Report
from dolfinx_grr.registration.targets import join
from dolfinx_grr.shape import Shape, as_shape

_EXTRAS = ("report", "plot", "displacement", "map")


class Outputs:
    """All outputs of a command with `count` shapes. `series` is None if there is one shape, and no index is wanted."""

    def __init__(self, arguments: Namespace, count: int) -> None:
        self._arguments, self._count, output = arguments, count, arguments.output
        if not output.name or output.is_dir():
            raise InputError(f"cannot write {output}: it is a folder")
        self.series = Series(output) if count > 1 or output.suffix.lower() == INDEX_SUFFIX else None

    def check(self, inputs: list[Path | None]) -> None:
        """Raise an InputError if a file cannot be written, or would overwrite another. Call it on one rank."""
        arguments, frames = self._arguments, range(self._count)
        meshes = [path for frame in frames for path in self._meshes(frame)]
        others = [self._extra(name, frame) for frame in frames for name in _EXTRAS]
        others += [] if self.series is None else [self.series.index]
        check_outputs([*meshes, *others], inputs)
        # The mesh alone may be morphed in place, and only by one target.
        check_outputs(others if self.series is None else [*meshes, *others], [arguments.mesh])
        if picture := self._extra("plot", 0):
            from dolfinx_grr.plotting import check_picture

            check_picture(picture)
        if arguments.displacement and arguments.displacement.suffix.lower() not in (".vtu", ".xdmf"):
            raise InputError(f"cannot write {arguments.displacement}: a displacement goes in a .vtu or .xdmf file")

    def check_mesh(self, loaded: io.MeshFile) -> tuple[str, ...]:
        """Raise an InputError unless the formats hold these cells. Returns what they leave out. Collective."""
        notes = [loaded.check_output(path) for path in self._meshes(0)]
        return notes[0]  # A second file is only the copy that ParaView plays.

    def show(self, frame: int, fitter: Fitter, shapes: list[Shape], map: Map, report: Report, failed: bool) -> None:
        """The report and the picture, which are most wanted when a fit has failed. Collective."""
        mesh = fitter.loaded.mesh

        def tell() -> None:
            if not self._arguments.quiet and (failed or self.series is None):
                say(str(report))
            if path := self._extra("report", frame):
                figures = {name: _finite(value) for name, value in report.as_dict().items()}
                with replacing(path) as scratch:
                    scratch.write_text(json.dumps(figures, indent=2) + "\n")

        on_root(mesh.comm, tell)
        if picture := self._extra("plot", frame):
            from dolfinx_grr.plotting import plot_morph

            target = join([as_shape(shape, mesh.geometry.dim) for shape in shapes])
            plot_morph(picture, mesh, map, target, fitter.moving, fitter.loaded)

    def write(self, frame: int, loaded: io.MeshFile, map: Map) -> None:
        """The mesh is written last, and nothing is written if it cannot be. It is left unmoved. Collective."""
        mesh, displacement, saved = loaded.mesh, self._extra("displacement", frame), self._extra("map", frame)
        if displacement or saved:
            with map.applied(mesh):
                loaded.check_output(self._meshes(frame)[0])
        if displacement:
            io.write_displacement(displacement, mesh, map(mesh.geometry.x) - mesh.geometry.x)
        if saved:
            map.save(saved, mesh.comm)
        with map.applied(mesh):
            if self.series is None:
                loaded.write(self._arguments.output)
            else:
                self.series.append(loaded)

    def _meshes(self, frame: int) -> list[Path]:
        return [self._arguments.output] if self.series is None else self.series.files(frame)

    def _extra(self, name: str, frame: int) -> Path | None:
        path = getattr(self._arguments, name)
        return path if path is None or self.series is None or not path.name else numbered(path, frame)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
