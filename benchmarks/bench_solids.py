"""Vertebrae, hearts and a wing with default settings: a row for each family, with its worst figures and median time.

"To target" is the largest distance from a moving node to the target, "to mesh" that from a point of the target to the
moving boundary, and "mean" the mean of both kinds.
"""

from types import SimpleNamespace

from mpi4py import MPI

import cases
import numpy as np
from bench_shapes import COLUMNS as COLUMNS
from bench_shapes import Family, Job, attempt, summary
from flow_shapes import Wing
from places import DATA, NO_DATA
from scipy.io import loadmat
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from trials import warm_up

import dolfinx_grr as grr

# The rows of the heart model's table of triangles that make up the left and right cavity and the outer wall.
HEART_PARTS = {"lv": slice(0, 3072), "rv": slice(3072, 6752), "epi": slice(6752, 11616)}


def piece(points, triangles):
    used, renumbered = np.unique(triangles, return_inverse=True)
    return grr.Shape(points[used], renumbered.reshape(-1, 3))


def without_specks(shape):
    """The largest connected piece of a scan."""
    ends = shape.facets.ravel(), np.roll(shape.facets, 1, axis=1).ravel()
    labels = connected_components(coo_array((np.ones(len(ends[0])), ends), shape=(len(shape.points),) * 2))[1]
    return piece(shape.points, shape.facets[labels[shape.facets[:, 0]] == np.bincount(labels).argmax()])


def vertebrae():
    """The mesh is that of scan 041. The scans are given as they are, specks included."""
    scans = {n: grr.io.read_shape(DATA / f"vertebrae/sub-verse{n}_segment_20.ply") for n in ("013", "010", "016")}
    jobs = [Job(name, scan, without_specks(scan)) for name, scan in scans.items()]
    return Family("vertebrae (mm)", grr.io.read_mesh(DATA / "vertebrae/reference.msh", MPI.COMM_SELF), None, jobs)


def hearts():
    """Another phase of the mesh's own heart, and another patient's. Each surface goes to its tag."""
    folder, jobs = DATA / "hearts", []
    mesh = grr.io.read_mesh(folder / "reference.msh", MPI.COMM_SELF)
    subdivision = loadmat(folder / "subdivision_matrix_sparse.mat", spmatrix=False)["S"]
    triangles = np.loadtxt(folder / "ETIndicesSorted.txt").astype(int) - 1
    for name in ("patient1_model_frame_009", "patient_2_gpdata_model_frame_001"):
        points = subdivision @ np.loadtxt(folder / f"{name}.txt", delimiter=",", skiprows=1, usecols=(0, 1, 2))
        parts = [(mesh.facets(tag), piece(points, triangles[rows])) for tag, rows in HEART_PARTS.items()]
        jobs.append(Job(name, parts, piece(points, triangles[: HEART_PARTS["epi"].stop])))
    walls = SimpleNamespace(mesh=mesh.mesh, facets=lambda _: mesh.facets(*HEART_PARTS))
    return Family("hearts (mm)", walls, "walls", jobs)


def wing(count):
    case = cases.load(shape := Wing(), count, MPI.COMM_SELF)
    job = Job("twisted and bent", shape.cloud(10_000), grr.Shape(*shape.surface(240, 160)))
    mesh = SimpleNamespace(mesh=case.mesh, facets=lambda _: case.facets)
    return Family("the wing, as a cloud of 10,000 points", mesh, "wing", [job])


def run(quick):
    families = [wing(10_000 if quick else 100_000)]
    if not DATA.is_dir():
        print(f"Only the wing is run: {NO_DATA}\n")
    elif not quick:
        families = [vertebrae(), hearts(), *families]
    warm_up(3, "ours")
    return [summary(family, [attempt(family, job) for job in family.jobs]) for family in families]
