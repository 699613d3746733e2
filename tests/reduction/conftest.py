"""One small family of two-hole plates, trained once."""

import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

import dolfinx_grr as grr
from dolfinx_grr.geometry.boundary import gather_boundary


def curves(stretch, lean, count=100):
    return grr.examples.two_hole_points([stretch, 0.2, lean, 0.3, 0.5 - stretch, 0.3], count)


def cloud(parameters, seed=0):
    return np.random.default_rng(seed).permutation(curves(*parameters))[:160]


@pytest.fixture(scope="session")
def family(comm):
    """Nine good shapes, and between them one that has lost a hole."""
    pytest.importorskip("gmsh")
    folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    if comm.rank == 0:
        grr.examples.write_mesh("two_holes", folder / "plate.msh", 0.14)
    plate = grr.io.read_mesh(folder / "plate.msh", comm)
    parameters = [(stretch, lean) for stretch in (0.1, 0.25, 0.4) for lean in (0.1, 0.35, 0.6)]
    clouds = [cloud(row, seed) for seed, row in enumerate(parameters)]
    clouds.insert(3, curves(0.2, 0.2)[:100])
    parameters.insert(3, (0.2, 0.2))
    how = {"moving": ["holes"], "parameters": parameters, "checkpoints": folder / "shapes"}
    model = grr.train(plate, clouds, **how)
    model.save(folder / "model.npz")
    nodes = gather_boundary(plate.mesh, plate.facets("holes")).points

    def error(map, parameters):
        """The largest distance of the moved nodes of the holes from the true curves."""
        return KDTree(curves(*parameters, 40_000)).query(map(nodes))[0].max()

    yield SimpleNamespace(
        plate=plate, clouds=clouds, how=how, model=model, folder=folder, curves=curves, cloud=cloud, error=error
    )
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)
