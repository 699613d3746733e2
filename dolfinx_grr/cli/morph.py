"""`dolfinx-grr morph`: one target, or the frames of a series in turn."""

import logging
from argparse import Namespace
from functools import partial

from mpi4py import MPI

from dolfinx_grr import io
from dolfinx_grr.cli.files import print_notes
from dolfinx_grr.cli.fitter import Fitter, check_flags, read_inputs, read_targets
from dolfinx_grr.cli.outputs import Outputs
from dolfinx_grr.cli.targets import Files, by_number, shapes_by_tag
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.parallel import on_root
from dolfinx_grr.progress import progress, say
from dolfinx_grr.registration.map import Map
from dolfinx_grr.registration.result import Result
from dolfinx_grr.shape import Shape

_LOG = logging.getLogger("dolfinx_grr")


def run(arguments: Namespace) -> int:
    """Every file is checked before the work starts."""
    comm = MPI.COMM_WORLD
    check_flags(arguments)
    frames = on_root(comm, lambda: shapes_by_tag(arguments.targets))
    outputs = Outputs(arguments, len(frames))
    inputs = [arguments.source, arguments.landmarks, arguments.model, arguments.facet_tags]
    on_root(comm, lambda: outputs.check([*(path for files in frames for path in files), *inputs]))
    first, source, landmarks = on_root(comm, lambda: (read_targets(arguments, frames[0]), *read_inputs(arguments)))
    loaded = io.read_mesh(arguments.mesh, comm, facet_tags=arguments.facet_tags)
    print_notes([*loaded.notes, *outputs.check_mesh(loaded), *_order_notes(frames)], arguments.quiet)
    fitter = Fitter(arguments, loaded, frames[0], source, landmarks)
    if comm.rank == 0:
        _LOG.info("read %s and %s; the first run also compiles its forms", arguments.mesh, _named(frames[0]))
    if outputs.series is not None:
        on_root(comm, lambda: fitter.check_series(frames[1:]))
        _follow(arguments, fitter, outputs, frames, first)
    else:
        _morph(fitter, outputs, 0, frames[0], first, None)
        if comm.rank == 0 and not arguments.quiet:
            say(f"wrote {arguments.output}")
    return 0


def _morph(
    fitter: Fitter, outputs: Outputs, frame: int, files: Files, shapes: list[Shape], start: Map | None
) -> Result:
    """Fit one shape and write its files."""
    try:
        result = fitter.fit(files, shapes, start)
    except RegistrationError as failure:
        if failure.report is not None:
            outputs.show(frame, fitter, shapes, failure.map, failure.report, failed=True)
        raise
    outputs.show(frame, fitter, shapes, result.map, result.report, failed=False)
    outputs.write(frame, fitter.loaded, result.map)
    return result


def _follow(arguments: Namespace, fitter: Fitter, outputs: Outputs, frames: list[Files], shapes: list[Shape]) -> None:
    """Each frame starts from the one before, so the first that fails ends the series."""
    comm, series, start, said = MPI.COMM_WORLD, outputs.series, None, set[str]()
    tells = comm.rank == 0 and not arguments.quiet
    assert series is not None
    try:
        with progress("morph", len(frames), "frame") as advance:
            for frame, files in enumerate(frames):
                try:
                    shapes = on_root(comm, partial(read_targets, arguments, files)) if frame else shapes
                    result = _morph(fitter, outputs, frame, files, shapes, start)
                except (InputError, RegistrationError) as error:
                    # Status 2 promises that no file was touched.
                    kind = RegistrationError if frame else type(error)
                    kept = f". The series stops there; {series.index} has the {frame} before it" if frame else ""
                    raise kind(f"frame {frame} ({_named(files)}): {error}{kept}") from None
                start, report = result.map, result.report
                if tells:
                    figures = f"residual {report.residual:.2e}, least quality {report.quality_after:.3g}"
                    notes = [f"\n{'note':<16}{note}" for note in report.notes if note not in said]
                    say(f"{f'frame {frame}':<16}{_named(files)}: {figures}, {report.seconds:.3g} s{''.join(notes)}")
                said |= set(report.notes)
                # From here on, the lines of the frames show the progress. `main` restores the level.
                _LOG.setLevel(logging.WARNING)
                advance(1)
    finally:
        if comm.rank == 0 and series.count and (stale := series.files(series.count)[0]).exists():
            print_notes([f"{stale} and any later frames are from another run: {series.index} leaves them out"], False)
    if tells:
        say(f"wrote {series.count} frames from {series.files(0)[0]} on; {series.index} plays them in ParaView")


def _order_notes(frames: list[Files]) -> list[str]:
    """A shell's pattern puts scan10 before scan2."""
    paths = [next(iter(files)) for files in frames]
    if paths != sorted(paths, key=str):
        return []
    swapped = [(one, other) for one, other in zip(paths, paths[1:], strict=False) if by_number(one) > by_number(other)]
    advice = "to sort a pattern by number, put it in quotes"
    return [f"the frames keep the order given, with {one} before {other}: {advice}" for one, other in swapped[:1]]


def _named(files: Files) -> str:
    return ", ".join(map(str, files))
