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
@pytest.mark.parametrize("method", ["RBF", "harmonic", "elastic"])
def test_peers_meet_their_boundary_data(bench, name, method):
    case = small_case(bench, name)
    before = case.x.copy()
    bench("movers").MOVERS[method](case, 1e-3)()
    assert np.abs(case.x - before).max() > 0.1
    assert np.abs(case.x[case.moving] - case.shape.image(before[case.moving])).max() <= 1e-3
    assert np.abs(case.x - before)[case.walls].max(initial=0) <= 1e-3


@pytest.mark.parametrize("direct", [0, np.inf])
@pytest.mark.parametrize("method", ["harmonic", "elastic"])
def test_extensions_reproduce_an_affine_motion_inside(bench, monkeypatch, method, direct):
    case, movers = small_case(bench, "ball"), bench("movers")
    monkeypatch.setitem(movers.DIRECT, 3, direct)
    case.shape.image = lambda x: x @ np.array([[1.2, 0.1, 0], [0, 0.9, 0.3], [0.2, 0, 1]]) + 0.5
    expected = case.shape.image(case.x)
    movers.MOVERS[method](case)()
    np.testing.assert_allclose(case.x, expected, atol=1e-4)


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


@pytest.mark.parametrize(("seconds", "q_min", "state"), [(1, 0.4, "met"), (1.1, 0.4, "MISSED"), (1, 0.3, "MISSED")])
def test_a_target_is_judged_by_the_best_peer_in_each_figure(bench, seconds, q_min, state):
    motion, runs = bench("bench_motion"), {"ours": (seconds, q_min), "RBF": (2, 0.1), "elastic": (9, 0.35)}
    rows = [{"case": "plate", "cells": 10**6, "method": key, "seconds": t, "q_min": q} for key, (t, q) in runs.items()]
    plate, ball = motion.targets(motion.with_ratios(rows))
    assert plate.startswith(f"- **{state}**")
    assert ball.startswith("- **not measured**")
