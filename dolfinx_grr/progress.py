"""A progress bar for long jobs. It shows on a terminal only, on the first rank only, and never communicates."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

# Seconds for which a job runs without a bar: a short one needs none.
_DELAY = 1.0
_WANTED = ContextVar("progress", default=True)


@contextmanager
def progress(label: str, total: int | None = None, unit: str = "step") -> Iterator[Callable[[int], object]]:
    """Show a bar, or a counter if the `total` is unknown. The block gets a function to call with each gain.

    Only the outermost bar is shown, so a job may have one whether or not it is a step of another.
    """
    shown = _WANTED.get() and MPI.COMM_WORLD.rank == 0 and sys.stderr is not None and sys.stderr.isatty()
    with no_progress():
        if not shown:
            yield lambda gain: None
            return
        from tqdm import tqdm

        with tqdm(desc=label, total=total, unit=unit, delay=_DELAY, mininterval=0, miniters=0, leave=False) as bar:

            def make_room(_: logging.LogRecord) -> bool:
                bar.clear()
                return True

            logger = logging.getLogger("dolfinx_grr")
            logger.addFilter(make_room)
            try:
                yield bar.update
            finally:
                logger.removeFilter(make_room)


def say(text: str) -> None:
    """Print a line above the bar, if one is shown. If the reader has gone, as `head` does, the job goes on."""
    from tqdm import tqdm

    try:
        tqdm.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextmanager
def no_progress(quiet: bool = True) -> Iterator[None]:
    """Show no bar within the block, if `quiet`."""
    token = _WANTED.set(_WANTED.get() and not quiet)
    try:
        yield
    finally:
        _WANTED.reset(token)
