"""`dolfinx-grr train`."""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from dolfinx_grr import io
from dolfinx_grr.cli.files import check_outputs, print_notes
from dolfinx_grr.cli.targets import shapes_by_tag
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.parallel import on_root
from dolfinx_grr.progress import say
from dolfinx_grr.reduction.checkpoints import remove_checkpoints
from dolfinx_grr.reduction.training import train
from dolfinx_grr.shape import as_shape


def run(arguments: Namespace) -> int:
    """Finished shapes wait in a folder beside the output until the model is written."""
    comm, output = MPI.COMM_WORLD, arguments.output
    shapes = on_root(comm, lambda: shapes_by_tag(arguments.targets))
    inputs = [arguments.mesh, arguments.facet_tags, arguments.source, *(path for files in shapes for path in files)]
    on_root(comm, lambda: check_outputs([output], inputs))
    if output.suffix.lower() != ".npz":
        raise InputError(f"cannot write {output}: a model goes in a .npz file")
    listed = on_root(comm, lambda: io.read_shape(arguments.source, as_listed=True) if arguments.source else None)
    loaded = io.read_mesh(arguments.mesh, comm, facet_tags=arguments.facet_tags)
    print_notes(loaded.notes, arguments.quiet)
    source = None if listed is None else as_shape(listed, loaded.mesh.geometry.dim, "the source").points
    folder = output.with_name(f"{output.name}.resume")
    try:
        model = train(
            loaded,
            [[(tags, path) for path, tags in files.items() if tags] or next(iter(files)) for files in shapes],
            moving=arguments.moving,
            sliding=arguments.sliding,
            periodic=arguments.periodic,
            free=arguments.free,
            pose=arguments.pose,
            partial=arguments.partial,
            source=source,
            tolerance=arguments.tolerance,
            modes=arguments.modes,
            checkpoints=folder,
        )
    except (InputError, RegistrationError):
        if comm.rank == 0:
            _remove_if_empty(folder)
        raise
    model.save(output)
    if comm.rank == 0:
        # With a shape still to mend, the next run need not repeat the others.
        if model.failures:
            print(f"dolfinx-grr: the finished shapes stay in {folder}, for another run", file=sys.stderr)
        else:
            remove_checkpoints(folder)
            _remove_if_empty(folder)
        if not arguments.quiet:
            say(f"{'shapes':<16}{len(model.coefficients)} of {len(shapes)}\n{'modes':<16}{model.space.size}")
            say(f"{'expected error':<16}{model.expected_error:.2e} (tolerance {model.tolerance:.2e})\nwrote {output}")
    return 0


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
