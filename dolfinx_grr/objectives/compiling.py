"""Compiling forms, with a cache that outlives a kill."""

import fcntl
import re
import tempfile
from typing import Any

from mpi4py import MPI

import ufl
from cffi import VerificationError
from dolfinx import fem, jit

from dolfinx_grr.native import compiler_fault
from dolfinx_grr.parallel import collective


def compile_form(form: ufl.Form, comm: MPI.Comm) -> Any:
    """`fem.form`, but a missing compiler is named, and a broken or read-only cache is no obstacle. Collective."""
    try:
        with collective(comm):
            if comm.rank == 0:
                _fill_cache(form)
        return fem.form(form, jit_comm=comm)
    except (OSError, ImportError, RuntimeError, VerificationError):
        pass  # A fault that is not the cache's recurs below.
    with collective(comm), tempfile.TemporaryDirectory() as folder:
        try:
            return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options={"cache_dir": folder})
        except VerificationError as error:
            raise compiler_fault(error) from None


def _fill_cache(form: ufl.Form) -> None:
    """FFCx's lock is the C file, which a killed run leaves behind for ever. Ours ends with the process."""
    folder = jit.get_options()["cache_dir"]
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"dolfinx_grr_{form.signature()[:32]}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError:  # Some cluster file systems have no locks: there a live run cannot be told from a dead one.
            return
        try:
            fem.compile_form(MPI.COMM_SELF, form, jit_options={"timeout": 1})
        except TimeoutError as error:
            for name in re.findall(r"libffcx_forms_\w+\.c", str(error)):
                (folder / name).unlink(missing_ok=True)
            fem.compile_form(MPI.COMM_SELF, form)
