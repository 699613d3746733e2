"""Fixtures that make every test run alike on one rank and under mpirun."""

import os
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.hookimpl(trylast=True)
def pytest_exception_interact(node, report):
    """A test that fails on one rank would leave the others waiting for it."""
    if MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {node.nodeid}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture(scope="session")
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """An empty folder, the same on every rank."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def data():
    """The folder of public meshes and scans, which are not part of this repository."""
    path = Path(os.environ.get("GRR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not path.is_dir():
        pytest.skip("the public test data is absent: set GRR_DATA to its folder")
    return path
