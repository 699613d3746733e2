"""Checking that the FEniCSx beneath us is one that we can work with."""

import re

_LEAST_VERSION = (0, 11)
_ADVICE = (
    'On x86-64 Linux, run `pip install ".[wheel]"` in a clone of dolfinx_grr. '
    "Elsewhere, run `conda install -c conda-forge fenics-dolfinx=0.11 petsc4py`, or see docs/installation.md"
)


def require_fenicsx() -> None:
    """Raise an ImportError that says what to install, unless a recent, real-valued DOLFINx is there."""
    try:
        from mpi4py import MPI  # noqa: F401  The wheel finds libmpi only once mpi4py has loaded it.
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
