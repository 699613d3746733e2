"""`dolfinx-grr morph`."""

import json
import logging
import math
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from dolfinx_grr import io
from dolfinx_grr.arrays import Array
from dolfinx_grr.cli.files import check_outputs, print_notes
from dolfinx_grr.cli.targets import files_by_tag
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.io.atomic import replacing
from dolfinx_grr.io.landmarks import read_landmarks
from dolfinx_grr.parallel import on_root
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.register import register
from dolfinx_grr.registration.report import Report
from dolfinx_grr.registration.targets import join
from dolfinx_grr.shape import Shape, as_shape

if TYPE_CHECKING:
    from dolfinx_grr.reduction.model import ShapeModel

_LOG = logging.getLogger("dolfinx_grr")


def run(arguments: Namespace) -> int:
    """Everything is checked before the work starts, and the mesh is written last."""
    comm = MPI.COMM_WORLD
    files = on_root(comm, lambda: files_by_tag(arguments.targets))
    shapes, listed, landmarks = on_root(comm, lambda: _read_inputs(arguments, files))
    loaded = io.read_mesh(arguments.mesh, comm, facet_tags=arguments.facet_tags)
    print_notes([*loaded.notes, *loaded.check_output(arguments.output)], arguments.quiet)
    source = None if listed is None else as_shape(listed, loaded.mesh.geometry.dim, "the source").points
    moving, sliding = (None if tags is None else loaded.facets(*tags) for tags in (arguments.moving, arguments.sliding))
    parts = [(loaded.facets(*tags), shape) for tags, shape in zip(files.values(), shapes, strict=True) if tags]
    target = join(shapes)
    if parts and moving is None:
        moving = loaded.facets(*(tag for tags in files.values() for tag in tags))
    if comm.rank == 0:
        _LOG.info("read %s and %s; the first run also compiles its forms", arguments.mesh, ", ".join(map(str, files)))
    demands = {"tolerance": arguments.tolerance, "certify": arguments.certify}
    try:
        if arguments.model:
            model = _load_model(arguments.model, loaded, moving, sliding)
            moving = model.moving
            result = model.register(target, fallback=arguments.fallback, **demands)
        else:
            periodic = [(loaded.facets(one), loaded.facets(other)) for one, other in arguments.periodic or ()]
            result = register(
                loaded.mesh,
                parts or target,
                moving=moving,
                sliding=sliding,
                periodic=periodic,
                free=loaded.facets(*arguments.free) if arguments.free else None,
                tags=loaded,
                pose=arguments.pose,
                partial=arguments.partial,
                source=source,
                landmarks=landmarks,
                **demands,
            )
    except RegistrationError as failure:
        if failure.report is not None:
            _show(arguments, loaded, failure.map, failure.report, target, moving)
        raise
    _show(arguments, loaded, result.map, result.report, target, moving)
    if arguments.displacement:
        x = loaded.mesh.geometry.x
        io.write_displacement(arguments.displacement, loaded.mesh, result.map(x) - x)
    if arguments.map:
        result.map.save(arguments.map, comm)
    result.map.deform(loaded.mesh)
    loaded.write(arguments.output)
    if comm.rank == 0 and not arguments.quiet:
        print(f"wrote {arguments.output}")
    return 0


def _load_model(path: Path, loaded: io.MeshFile, moving: Array | None, sliding: Array | None) -> "ShapeModel":
    """Tags need not be given again, but if they are, they must be those of the model."""
    from dolfinx_grr.reduction.model import ShapeModel

    model = ShapeModel.load(path, loaded.mesh)
    for role, given in (("moving", moving), ("sliding", sliding)):
        if given is not None and not model.has(role, given):
            trained = " ".join(f"--{role} {tag}" for tag in model.tags.get(role, ())) or f"other {role} facets"
            raise InputError(f"{path} was trained with {trained}: leave --{role} out")
    return model


def _read_inputs(arguments: Namespace, files: dict[Path, list[str]]) -> tuple[list[Shape], Shape | None, Array | None]:
    inputs = [*files, arguments.source, arguments.landmarks, arguments.model, arguments.facet_tags]
    if arguments.model and (arguments.source or arguments.landmarks):
        raise InputError("a model finds its own partners: --model goes with neither --source nor --landmarks")
    if arguments.model and (arguments.periodic or arguments.free):
        raise InputError("a model knows its own walls: --model goes with neither --periodic nor --free")
    if arguments.model and (arguments.partial or arguments.pose != "auto"):
        raise InputError("a model finds its own pose: --model goes with neither --pose nor --partial")
    if arguments.fallback and not arguments.model:
        raise InputError("--fallback needs --model")
    extras = [arguments.report, arguments.plot, arguments.displacement, arguments.map]
    # The mesh alone may be morphed in place.
    check_outputs([arguments.output, *extras], inputs)
    check_outputs(extras, [arguments.mesh])
    if arguments.plot:
        from dolfinx_grr.plotting import check_picture

        check_picture(arguments.plot)
    if arguments.displacement and arguments.displacement.suffix.lower() not in (".vtu", ".xdmf"):
        raise InputError(f"cannot write {arguments.displacement}: a displacement goes in a .vtu or .xdmf file")
    return (
        [io.read_shape(path, as_listed=arguments.source is not None) for path in files],
        io.read_shape(arguments.source, as_listed=True) if arguments.source else None,
        read_landmarks(arguments.landmarks) if arguments.landmarks else None,
    )


def _show(
    arguments: Namespace, loaded: io.MeshFile, map: Map, report: Report, target: Shape, moving: Array | None
) -> None:
    """The report and the picture, which are most wanted when a fit has failed."""

    def tell() -> None:
        if not arguments.quiet:
            print(report, flush=True)
        if arguments.report:
            figures = {name: _finite(value) for name, value in report.as_dict().items()}
            with replacing(arguments.report) as scratch:
                scratch.write_text(json.dumps(figures, indent=2) + "\n")

    on_root(loaded.mesh.comm, tell)
    if arguments.plot:
        from dolfinx_grr.plotting import plot_morph

        plot_morph(arguments.plot, loaded.mesh, map, target, moving)


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
