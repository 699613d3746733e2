"""What we ask of the machine: a FEniCSx that will do, a C compiler, a form cache and enough memory."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import dolfinx_grr as grr
from dolfinx_grr.host import check_host
from dolfinx_grr.memory import require_memory

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    "version, scalar, cause",
    [
        ("0.9.0", "float64", "0.9.0 is too old.*conda install"),
        ("0.10.0.post2", "float64", "too old"),
        ("0.11.0", "complex128", "complex128.*dolfinx-real-mode"),
        ("0.11.0", "float32", "double precision"),
    ],
)
def test_an_unfit_host_is_named(version, scalar, cause):
    for fit in ("0.11.0.post0", "0.12.0.dev0", "1.0.0"):
        check_host(fit, "float64")
    with pytest.raises(ImportError, match=cause):
        check_host(version, scalar)


def test_without_dolfinx_the_command_says_how_to_get_it(tmp_path):
    def bare(*words):  # -S hides every installed package.
        environment = os.environ | {"PYTHONPATH": str(Path(grr.__file__).parents[1])}
        command = [sys.executable, "-S", "-m", "dolfinx_grr", *words]
        return subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    assert "--moving" in bare("morph", "--help").stdout
    run = bare("morph", "mesh.msh", "target.txt", "-o", "out.msh")
    assert run.returncode == 2 and run.stderr.count("\n") == 1
    assert "is missing" in run.stderr and "pip install" in run.stderr


@pytest.mark.parametrize(
    "ask",
    [
        lambda box: grr.SplineSpace(box, cells=10**5),
        lambda box: grr.SplineSpace(box, degree=10**4),
        lambda box: grr.PolynomialSpace(box, degree=1000),
        lambda box: grr.PotentialSpace(box, degree=1000),
        lambda box: grr.examples.mesh("ball", size=1e-5),
        lambda box: grr.examples.mesh("square", size=1e-8),
    ],
)
def test_what_cannot_fit_is_refused_with_its_estimate(ask):
    with pytest.raises(grr.InputError, match=r"would need about [\d,.]+ GB"):
        ask(grr.Box((0, 0, 0), (1, 1, 1)))


def test_the_limit_lies_between_a_gigabyte_and_an_exabyte():
    require_memory(1e9, "this", "ask for less")
    with pytest.raises(grr.InputError, match="this would need about 1,000,000,000.0 GB.*ask for less"):
        require_memory(1e18, "this", "ask for less")


def test_importing_the_package_starts_no_mpi_but_lets_dolfinx_follow():
    code = "import sys, dolfinx_grr; assert 'mpi4py.MPI' not in sys.modules; from dolfinx import fem"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
