"""The package's own C code: compiled on first use, and kept in the cache of the forms."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_grr.errors import InputError

# Without fused multiply-adds every processor rounds alike, so ranks on different ones take the same decisions.
_FLAGS = ("-O3", "-ffp-contract=off", "-shared", "-fPIC")
# Functions marked VECTORIZED are compiled for AVX2 too, where the loader can choose. `Lanes` are four doubles.
_PREAMBLE = """
#include <stdint.h>
#define INLINE static inline __attribute__((always_inline))
typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORIZED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORIZED
#endif
"""


@functools.cache
def kernel(file: str, name: str) -> Callable[..., int]:
    """A function of a C file of this package. It takes contiguous arrays, int64_t and double, and returns an int."""
    function = getattr(_library(file), name)

    def call(*arguments: Any) -> int:
        return function(*map(_argument, arguments))

    return call


@functools.cache
def compile_library(source: str) -> ctypes.CDLL:
    """Load C code that needs no other library, from the cache of the forms if it is there. It does not communicate."""
    from mpi4py import MPI  # noqa: F401  The wheel finds libmpi only once mpi4py has loaded it.

    from dolfinx import jit

    digest = hashlib.sha256((platform.machine() + " ".join(_FLAGS) + source).encode()).hexdigest()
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
            subprocess.run([*_compiler(), *_FLAGS, code, "-o", built, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise compiler_fault(error) from None
        library = ctypes.CDLL(str(built))
        if built.parent.parent == cached.parent:
            built.replace(cached)  # A rename is atomic, so other processes see all of the file or none.
        return library


def compiler_fault(error: Exception) -> InputError:
    """What to tell the user when compiling has failed."""
    compiler = _compiler()[0]
    cause = f"failed ({error})" if shutil.which(compiler) else "was not found"
    return InputError(
        f"DOLFINx compiles its forms, but the C compiler {compiler!r} {cause}. Install one with Python's "
        "headers (on Debian and Ubuntu: apt install gcc python3-dev), or name it in the variable CC"
    )


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _library(file: str) -> ctypes.CDLL:
    return compile_library(_PREAMBLE + resources.files("dolfinx_grr").joinpath(file).read_text(encoding="utf-8"))


def _argument(value: Any) -> Any:
    if type(value) is np.ndarray:
        if value.flags.writeable and value.size:
            # Far quicker than `value.ctypes`. It raises a TypeError unless the array is contiguous.
            return ctypes.byref(ctypes.c_char.from_buffer(value))
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, float):
        return ctypes.c_double(value)
    return value if value is None else ctypes.c_int64(value)
