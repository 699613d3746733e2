"""Compiling forms and small C libraries, with a cache that outlives a kill."""

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from cffi import VerificationError
from dolfinx import fem, jit

from dolfinx_grr.errors import InputError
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
            raise _compiler_fault(error) from None


@functools.cache
def compile_library(source: str) -> ctypes.CDLL:
    """Load C code that needs no other library, from the cache of the forms if it is there. It does not communicate."""
    digest = hashlib.sha256((platform.machine() + source).encode()).hexdigest()
    cached = jit.get_options()["cache_dir"] / f"dolfinx_grr_{digest[:32]}.so"
    try:
        return ctypes.CDLL(str(cached))
    except OSError:
        pass
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cached.parent)
    except OSError:
        scratch = tempfile.TemporaryDirectory()
    with scratch as folder:
        code, built = Path(folder) / "library.c", Path(folder) / cached.name
        code.write_text(source)
        try:
            subprocess.run([*_compiler(), "-O2", "-shared", "-fPIC", code, "-o", built], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise _compiler_fault(error) from None
        library = ctypes.CDLL(str(built))
        if built.parent.parent == cached.parent:
            built.replace(cached)  # A rename is atomic, so other processes see all of the file or none.
        return library


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _compiler_fault(error: Exception) -> InputError:
    compiler = _compiler()[0]
    cause = f"failed ({error})" if shutil.which(compiler) else "was not found"
    return InputError(
        f"DOLFINx compiles its forms, but the C compiler {compiler!r} {cause}. Install one with Python's "
        "headers (on Debian and Ubuntu: apt install gcc python3-dev), or name it in the variable CC"
    )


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
