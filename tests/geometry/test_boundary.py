"""Gathered boundaries enclose the mesh, and do not depend on its partition."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import graph
from dolfinx import mesh as dmesh

from dolfinx_grr.errors import InputError
from dolfinx_grr.geometry.boundary import gather_boundary
from dolfinx_grr.geometry.partition import partitioner
from dolfinx_grr.validity.cells import Cells
from dolfinx_grr.validity.crossing import crossings

NAMES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def cube(comm, name, degree=1, count=4, **options):
    """The unit square or cube, from shuffled nodes. Its simplices come in both orientations."""
    kind = dmesh.CellType[name]
    dim = dmesh.cell_dim(kind)
    straight = (dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube)(MPI.COMM_SELF, *[count] * dim, kind)
    element = basix.ufl.element("Lagrange", name, degree, basix.LagrangeVariant.equispaced, shape=(dim,))
    linear = basix.ufl.element("Lagrange", name, 1).tabulate(0, element.basix_element.points)[0]
    sites = np.rint(linear @ straight.geometry.x[straight.geometry.dofmaps[0], :dim] * count * degree)
    x, cells = np.unique(sites.reshape(-1, dim), axis=0, return_inverse=True)
    order = np.random.default_rng(0).permutation(len(x))
    x, cells = x[order] / (count * degree), np.argsort(order)[cells].reshape(len(sites), -1)
    mine = slice(None if comm.rank == 0 else 0)
    return dmesh.create_mesh(
        comm, cells[mine], ufl.Mesh(element), x[mine], **{"partitioner": partitioner(comm)} | options
    )


def enclosed(boundary):
    heights = (boundary.points[boundary.facets[:, 0]] * boundary.normals).sum(axis=1)
    return heights @ boundary.measures / boundary.points.shape[1]


def assert_same(first, second):
    for name in ("points", "facets", "nodes"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("degree", [1, 3])
def test_the_boundary_of_a_cube(comm, name, degree):
    mesh = cube(comm, name, degree, 2)
    boundary, dim = gather_boundary(mesh), mesh.topology.dim
    assert len(boundary.points) == (2 * degree + 1) ** dim - (2 * degree - 1) ** dim
    assert (boundary.measures.sum(), enclosed(boundary)) == pytest.approx((2 * dim, 1))
    assert not boundary.pieces.any() and len(crossings(boundary.points, boundary.facets)) == 0
    assert_same(boundary, gather_boundary(cube(MPI.COMM_SELF, name, degree, 2)))
    rows, which = boundary.local_nodes(mesh)
    np.testing.assert_array_equal(mesh.geometry.x[rows, :dim], boundary.points[which])
    mesh.topology.create_connectivity(dim - 1, dim)
    assert_same(boundary, gather_boundary(mesh))
    assert_same(boundary, gather_boundary(mesh, dmesh.exterior_facet_indices(mesh.topology)))


@pytest.mark.parametrize("name", NAMES)
def test_a_curved_and_mirrored_boundary_runs_through_all_nodes(comm, name):
    mesh = cube(comm, name, 2)
    x = mesh.geometry.x
    x[:, 1] *= -(1 + x[:, 0] ** 2)
    assert enclosed(gather_boundary(mesh)) == pytest.approx(4 / 3 + 1 / (6 * 8**2))  # the trapezoidal rule
    assert comm.allreduce(Cells.of(mesh).measures(x).sum()) == pytest.approx(4 / 3, abs=2e-3)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("layout", ["ghosts", "one owner"])
def test_ghost_cells_and_a_rank_without_cells(comm, name, layout):
    def all_to_first(comm, size, types, cells):
        return graph.adjacencylist(
            np.zeros((len(cells[0]) // len(basix.geometry(basix.CellType[name])), 1), np.int32)
        )._cpp_object

    ghosted = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    mesh = cube(comm, name, partitioner=ghosted if layout == "ghosts" else all_to_first)
    assert (len(Cells.of(mesh)) == 0) == (layout == "one owner" and comm.rank > 0)
    expected = gather_boundary(cube(MPI.COMM_SELF, name))
    assert_same(gather_boundary(mesh), expected)
    everywhere = dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: x[0] < 2)
    assert_same(gather_boundary(mesh, np.tile(everywhere, 2)), expected)


@pytest.mark.parametrize("name", NAMES)
def test_chosen_walls_and_an_interface(comm, name):
    mesh = cube(comm, name)
    dim = mesh.topology.dim
    walls = [dmesh.locate_entities(mesh, dim - 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    boundary = gather_boundary(mesh, np.concatenate(walls))
    np.testing.assert_allclose(boundary.normals[:, 0], 2 * boundary.points[boundary.facets[:, 0], 0] - 1)
    assert boundary.pieces.max() == 1

    def on_face(axis, at):
        return lambda x: np.isclose(x[axis], at) & (np.abs(x[:dim] - 0.5).max(axis=0) < 0.26)

    faces = [dmesh.locate_entities(mesh, dim - 1, on_face(axis, at)) for axis in range(dim) for at in (0.25, 0.75)]
    assert enclosed(gather_boundary(mesh, np.concatenate(faces))) == pytest.approx(0.5**dim)
    assert gather_boundary(mesh, []).facets.shape == (0, dim)


@pytest.mark.parametrize(("facets", "cause"), [([10**6], "reach"), ([-1], "reach"), ([0.5], "list of facet indices")])
def test_bad_facets_on_one_rank_fail_on_all(comm, facets, cause):
    with pytest.raises(InputError, match=cause):
        gather_boundary(cube(comm, "triangle"), facets if comm.rank == 0 else [])


def test_intervals_are_refused(comm):
    with pytest.raises(InputError, match="interval cells"):
        gather_boundary(dmesh.create_unit_interval(comm, 8))
