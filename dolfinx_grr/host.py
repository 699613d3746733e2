"""Checking that the FEniCSx beneath us is one that we can work with."""

import contextlib
import importlib
import re
import sys
from typing import Any

_LEAST_VERSION = (0, 11)
_ADVICE = (
    'On x86-64 Linux, run `pip install ".[wheel]"` in a clone of dolfinx_grr. '
    "Elsewhere, run `conda install -c conda-forge fenics-dolfinx=0.11 petsc4py`, or see docs/installation.md"
)


class _MPIFirst:
    """An import hook that finds no module. It only loads MPI just before DOLFINx or petsc4py is imported."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> None:
        if name in ("dolfinx", "petsc4py"):
            # Without MPI, the import that was asked for gives its own message.
            with contextlib.suppress(ImportError, RuntimeError):
                importlib.import_module("mpi4py.MPI")


def load_mpi_first() -> None:
    """Let DOLFINx be imported in any order: its wheel finds libmpi only once mpi4py has loaded it.

    Loading MPI at once would start it for `dolfinx-grr --help` too, and before a program could set `mpi4py.rc`.
    """
    if _MPIFirst not in sys.meta_path:
        sys.meta_path.insert(0, _MPIFirst)


def require_fenicsx() -> None:
    """Raise an ImportError that says what to install, unless a recent, real-valued DOLFINx is there."""
    try:
        from mpi4py import MPI  # noqa: F401
        from petsc4py import PETSc

        import dolfinx
        import numpy as np
    except (ImportError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise ImportError(f"DOLFINx 0.11 with PETSc and MPI is missing ({cause}). {_ADVICE}") from None
    check_host(getattr(dolfinx, "__version__", "0"), np.dtype(PETSc.ScalarType).name)


def check_host(version: str, scalar: str) -> None:
    """Raise an ImportError unless this version of DOLFINx and this scalar type of PETSc will do."""
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _LEAST_VERSION:
        raise ImportError(f"DOLFINx {version} is too old: version 0.11 or later is needed. {_ADVICE}")
    if scalar != "float64":
        raise ImportError(
            f"PETSc is built for {scalar} numbers, but TAO needs real ones in double precision. In the DOLFINx image, "
            "run `source dolfinx-real-mode`; with conda, install `petsc=*=real*`"
        )
