"""The `dolfinx-grr` command: its exit status, its messages and its progress."""

import importlib
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dolfinx_grr.cli.arguments import build_parser
from dolfinx_grr.errors import InputError, RegistrationError
from dolfinx_grr.host import require_fenicsx

_NO_MAP, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
# Seconds after which a run counts as long, and starts to show its progress.
_LONG = 2.0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return 0 for a valid mesh that fits, 1 if no such map was found, or 2 for bad input."""
    # MPI is not up yet, but its launchers say which rank this is.
    first = all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"))
    arguments = build_parser(silent=not first).parse_args(argv)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        with _fenicsx(), _log(arguments.quiet):
            from dolfinx_grr.progress import no_progress

            with no_progress(arguments.quiet):
                return importlib.import_module(f"dolfinx_grr.cli.{arguments.command}").run(arguments)
    except (InputError, RegistrationError) as error:
        if first:
            print(f"dolfinx-grr: error: {error}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _NO_MAP
    except KeyboardInterrupt:
        if first:
            print("dolfinx-grr: interrupted", file=sys.stderr)
        return _alone(_INTERRUPTED)
    except MemoryError:
        print("dolfinx-grr: error: out of memory", file=sys.stderr)
        return _alone(_NO_MAP)
    except Exception:
        traceback.print_exc()
        return _alone(_NO_MAP)


def _alone(status: int) -> int:
    """End after something that other ranks may not have met: they would wait for this one for ever."""
    mpi: Any = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        time.sleep(0.5)  # Time for rank 0 to remove a file that it was writing.
        mpi.COMM_WORLD.Abort(status)
    return status


class _Interrupt(KeyboardInterrupt):
    """A plain KeyboardInterrupt that has passed through `exec` makes Python die of SIGINT at exit, even if caught."""


def _interrupt(*_: object) -> None:
    raise _Interrupt


@contextmanager
def _fenicsx() -> Iterator[None]:
    """Load FEniCSx, and let a kill unwind like Ctrl-C, so that no scratch file is left."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    # Signals wait while it loads: an exception aborts DOLFINx's import, and PETSc reports a kill as a crash.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, before)
    try:
        try:
            require_fenicsx()
        except ImportError as error:
            raise InputError(str(error)) from None
        finally:
            for number in before:
                signal.signal(number, _interrupt)
            # PETSc would report a closed pipe as a crash too.
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def _log(quiet: bool) -> Iterator[None]:
    """Show the library's log on standard error, once the run has turned out to be long."""
    logger, handler, began = logging.getLogger("dolfinx_grr"), logging.StreamHandler(), time.monotonic()

    def due(record: logging.LogRecord) -> bool:
        record.elapsed = time.monotonic() - began
        return record.levelno > logging.INFO or (not quiet and time.monotonic() - began > _LONG)

    handler.addFilter(due)
    handler.setFormatter(logging.Formatter("%(elapsed)6.1f s  %(message)s"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
