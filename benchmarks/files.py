"""The inputs of the command in the section on scaling, and the judge of what it wrote."""

from pathlib import Path

from mpi4py import MPI

import cases
import dolfinx
import h5py
import measures
import numpy as np
from places import CACHE


def write_inputs(name, count, points, matched):
    """The arguments of `morph`, for an XDMF mesh and so many `points`; or for its moving nodes, if that is None."""
    shape, stem = cases.SHAPES[name](), CACHE / f"{name}_{count}"
    mesh, source, target = f"{stem}.xdmf", f"{stem}_source.npy", f"{stem}_target.npy"
    if not Path(source).exists():
        case = cases.load(shape, count)
        tags = dolfinx.mesh.meshtags(case.mesh, shape.dim - 1, case.facets, np.ones(len(case.facets), np.int32))
        tags.name = "facet_tags"
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, mesh, "w") as file:
            file.write_mesh(case.mesh)
            file.write_meshtags(tags, case.mesh.geometry)
        np.save(source, case.source)
    if points and matched:
        np.save(source := f"{stem}_points.npy", shape.sample(points))
    np.save(target, shape.image(np.load(source)) if matched else shape.cloud(points))
    return [mesh, target, "--moving", "1", *(["--source", source] if matched else [])]


def judge_output(name, count, output):
    """The distance of the moving nodes from the true shape, and the least quality."""
    shape = cases.SHAPES[name]()
    with h5py.File(CACHE / f"{name}_{count}.h5") as given, h5py.File(output) as written:
        before, cells = given["Mesh/mesh/geometry"][:], given["Mesh/mesh/topology"][:]
        after, moving = written["Mesh/mesh/geometry"][:], np.unique(given["MeshTags/facet_tags/topology"][:])
    error = float(shape.off_target(after[moving]).max())
    return {"error": error, "q_min": measures.quality(before, after, cells)["q_min"]}
