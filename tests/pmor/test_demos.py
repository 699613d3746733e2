import importlib.util
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run(folder, monkeypatch):
    pytest.importorskip("gmsh")
    monkeypatch.chdir(folder)

    def quickly(name):
        numbers = runpy.run_path(str(DEMOS / f"demo_{name}.py"))["main"](["--quick"])
        assert (folder / "output" / f"{name}.png").stat().st_size > 10_000
        return numbers

    yield quickly
    # Importing pyMOR replaces mpi4py's pickler.
    MPI.pickle.__init__()


@pytest.mark.parametrize(
    ("approach", "degree", "error"), [("discretize_then_map", 1, 3e-3), ("map_then_discretize", 2, 1e-4)]
)
def test_laplace_converges(run, approach, degree, error):
    numbers = run(f"laplace_{approach}")
    assert numbers["l2_error"] < error
    assert (numbers["l2_order"], numbers["h1_order"]) == pytest.approx((degree + 1, degree), abs=0.2)


@pytest.mark.skipif(importlib.util.find_spec("pymor") is None, reason="pyMOR is not installed")
def test_pymor_reduces_our_operators(run):
    numbers = run("pymor")
    assert numbers["modes"] == 6
    assert numbers["error"] < 2e-3


def test_a_missing_pymor_is_explained(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymor", None)
    with pytest.raises(SystemExit, match=r"pip install '\.\[pymor\]'"):
        run("pymor")
