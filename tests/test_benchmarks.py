"""The benchmarks are fair: their peers solve the problem, and their measures and tables say what is so."""

import importlib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

pytestmark = pytest.mark.serial


@pytest.fixture
def bench(monkeypatch):
    """Imports a module of the benchmarks."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


def small_case(bench, name):
    cases = bench("cases")
    shape = cases.SHAPES[name]()
    return cases.build(shape, *cases.refined(shape, *cases.arrays(shape, 200)), MPI.COMM_SELF)


@pytest.mark.parametrize("name", ["plate", "ball"])
@pytest.mark.parametrize("method", ["RBF", "IDW", "harmonic", "elastic"])
@pytest.mark.parametrize("steps", [1, 3])
def test_peers_meet_their_boundary_data(bench, name, method, steps):
    case = small_case(bench, name)
    before = case.x.copy()
    bench("movers").MOVERS[method](case, steps)()
    assert np.abs(case.x - before).max() > 0.1
    assert np.abs(case.x[case.moving] - case.shape.image(before[case.moving])).max() <= 1e-3
    assert np.abs(case.x - before)[case.walls].max(initial=0) <= 1e-3


@pytest.mark.parametrize("direct", [0, np.inf])
@pytest.mark.parametrize("method", ["harmonic", "elastic"])
def test_extensions_reproduce_an_affine_motion_inside(bench, monkeypatch, method, direct):
    case, movers = small_case(bench, "ball"), bench("movers")
    monkeypatch.setitem(bench("extensions").DIRECT, 3, direct)
    case.shape.image = lambda x: x @ np.array([[1.2, 0.1, 0], [0, 0.9, 0.3], [0.2, 0, 1]]) + 0.5
    expected = case.shape.image(case.x)
    movers.MOVERS[method](case, stiffened=False)()
    np.testing.assert_allclose(case.x, expected, atol=1e-4)


def test_stiffening_gives_each_layer_of_a_graded_strip_a_stretch_in_proportion_to_its_size(bench):
    from dolfinx.mesh import CellType, create_unit_square

    mesh = create_unit_square(MPI.COMM_SELF, 1, 5, CellType.quadrilateral)
    y = mesh.geometry.x[:, 1]
    y **= 2
    heights = np.diff(np.unique(y))
    extension = bench("extensions").Extension(mesh, np.flatnonzero((y == 0) | (y == 1)), False, True)
    extension.move(np.outer(y == 1, [0, 0.1]))
    np.testing.assert_allclose(np.diff(np.sort(y)[::2]) / heights - 1, 0.1 * heights / (heights @ heights))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_rbf_is_scipys(bench, dim):
    from scipy.interpolate import RBFInterpolator

    centres, shifts, x = (np.random.default_rng(n).random((n, dim)) for n in (60, 60, 2000))
    shifts, rbf = np.sin(5 * shifts), bench("thin_plate").ThinPlate(centres)
    expected = RBFInterpolator(centres, shifts, kernel="thin_plate_spline")(x)
    np.testing.assert_allclose(rbf(shifts, x), expected, atol=1e-9)
    np.testing.assert_allclose(rbf.matrix(x) @ rbf.coefficients(shifts), expected, atol=1e-9)


@pytest.mark.parametrize("name", ["plate", "ball"])
def test_idw_reproduces_a_rigid_motion(bench, name):
    from scipy.linalg import expm

    case = small_case(bench, name)
    spin = np.triu(np.ones((case.shape.dim,) * 2))
    case.shape.image = lambda x: x @ expm(spin - spin.T) + 0.5
    case.moving, case.walls, expected = np.r_[case.moving, case.walls], case.walls[:0], case.shape.image(case.x)
    bench("movers").idw(case)()
    np.testing.assert_allclose(case.x, expected, atol=1e-12)


def test_idw_is_its_formula_and_grouping_changes_it_little(bench):
    warp, circle = bench("inverse_distance").warp, np.exp(2j * np.pi * np.arange(1500) / 1500)
    before, ring = np.r_[circle, 3 * circle], bench("measures").ring(1500)
    z = np.outer(np.linspace(1.01, 2.99, 40), circle[::25]).ravel()
    # The inner circle turns by half a radian. The nodes of the outer one have three times the area.
    ratios = 3 / np.abs(z[:, None] - before)
    inner, outer = (ratios**3 + (ratios / 4) ** 5).reshape(len(z), 2, -1).sum(axis=2).T * [[1], [3]]
    expected = z * (inner * np.exp(0.5j) + outer) / (inner + outer)
    points = [np.c_[w.real, w.imag] for w in (z, before, np.r_[np.exp(0.5j) * circle, 3 * circle])]
    exact, grouped = (warp(*points, np.r_[ring, 1500 + ring], *far) @ [1, 1j] for far in ([1e9], []))
    assert np.abs(exact - expected).max() < 1e-10 < np.abs(grouped - expected).max() < 2e-3


@pytest.mark.parametrize("dim", [2, 3])
def test_first_cells_have_the_height_and_tilt_of_a_shear(bench, dim):
    before = np.r_[np.zeros((1, dim)), np.eye(dim)]
    before[-1, 0] = 0.7
    after = before + np.outer(before[:, -1], [2, *[0] * (dim - 2), 1])
    after[:, [0, -1]] = after[:, [0, -1]] @ [[0.6, 0.8], [-0.8, 0.6]]
    heights, tilts = bench("measures").first_cells(before, after, np.arange(dim + 1)[None, ::-1], np.arange(dim))
    assert (*heights, *tilts) == pytest.approx((2, 45))


def test_the_wing_stands_on_its_wall_and_goes_onto_its_surface(bench):
    cases = bench("cases")
    case = cases.build(wing := cases.Wing(), *wing.arrays(3000), MPI.COMM_SELF)
    assert bench("measures").distances(case.target, *wing.surface(240, 160)).max() < 1e-3
    root = case.source[:, 1] < 1e-9
    assert root.sum() > 10
    np.testing.assert_allclose(case.target[root], case.source[root], atol=1e-12)


def test_refinement_keeps_the_mesh_conforming_and_on_the_sphere(bench):
    case = small_case(bench, "ball")
    np.testing.assert_allclose(np.linalg.norm(case.x[case.moving], axis=1), 1)
    volume = np.abs(np.linalg.det(bench("measures").edges_of(case.x[case.mesh.geometry.dofmaps[0]]))).sum() / 6
    assert 0.95 < volume / (4 * np.pi / 3) < 1


def test_measures_have_their_closed_forms(bench):
    measures, cell = bench("measures"), np.array([[0, 1, 2]])
    right, regular = (
        np.array([[0.0, 0], [1, 0], [0, 1]]),
        np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
    )
    ratio = 2 * (np.sqrt(2) - 1)
    assert measures.radius_ratio(regular[None]) == pytest.approx([1])
    assert measures.quality(right, 3 * right, cell) == pytest.approx({"inverted": 0, "q_min": ratio})
    assert measures.quality(right, right * [1, -1], cell) == pytest.approx({"inverted": 1, "q_min": -ratio})
    assert measures.quality(right, right * [1, 0], cell) == {"inverted": 1, "q_min": 0}
    assert measures.stretch(right, right * [6, 2], cell) == pytest.approx(3)
    assert measures.quality_kept(right, right * [-3, 3], cell) == pytest.approx(-1)
    queries = np.array([[0.5, -2], [4, -4], [0.25, 0.1]])
    assert measures.distances(queries, right, measures.boundary_facets(cell)) == pytest.approx([2, 5, 0.1])
    assert measures.distances(np.c_[queries, [0, 12, 7]], np.c_[right, [0, 0, 0]], cell) == pytest.approx([2, 13, 7])


def test_the_boundary_layer_has_cells_of_aspect_ratio_1000(bench, tmp_path):
    from dolfinx_grr.io import read_mesh

    bench("layered_airfoil").write_layered_airfoil(tmp_path / "layers.msh")
    geometry = read_mesh(tmp_path / "layers.msh", MPI.COMM_SELF).mesh.geometry
    corners = geometry.x[geometry.dofmaps[0], :2]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    assert (longest**2 / np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))).max() >= 1000


def test_tables_have_a_column_for_each_figure(bench):
    rows = [{"method": "a|b", "cells": 12345, "unused": None}, {"method": "c", "error": 1.234e-5, "seconds": 1.2345}]
    assert bench("tables").markdown(rows).splitlines() == [
        "| method | cells | error | seconds |",
        "| --- | --- | --- | --- |",
        "| a\\|b | 12,345 | – | – |",
        "| c | – | 1.2e-05 | 1.23 |",
    ]


def test_a_new_table_replaces_only_its_own(bench):
    tables, page = bench("tables"), "<!-- a -->\n| x |\n| 1 |\n\ntext\n\n<!-- b -->\n| y |\n"
    table = tables.markdown([{"t": 2, "hidden": 1}, {"failed": "why"}], {"t": "Time"})
    assert table == "| Time | Failed |\n| --- | --- |\n| 2 | – |\n| – | why |"
    assert tables.with_table(page, "a", table) == page.replace("| x |\n| 1 |", table)


@pytest.mark.parametrize(("seconds", "q_min", "state"), [(1, 0.4, "met"), (1.1, 0.4, "MISSED"), (1, 0.3, "MISSED")])
def test_a_target_is_judged_against_the_quickest_rbf_with_its_check(bench, seconds, q_min, state):
    runs = [{"method": "ours", "seconds": seconds, "q_min": q_min}]
    runs += [{"method": key, "checked_seconds": t, "q_min": 0.35} for key, t in {"RBF": 1, "RBF, SciPy": 3}.items()]
    plate, ball = bench("bench_motion").targets([{"case": "plate", "cells": 10**6} | run for run in runs])
    assert plate.startswith(f"- **{state}**")
    assert ball.startswith("- **not measured**")
