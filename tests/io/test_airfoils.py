"""Selig's and Lednicer's layouts."""

import numpy as np
import pytest

from dolfinx_grr.errors import InputError
from dolfinx_grr.io import read_shape

pytestmark = pytest.mark.serial

X = (1 - np.cos(np.linspace(0, np.pi, 21))) / 2
UPPER, LOWER = (np.c_[X, side * np.sqrt(X) * (1.01 - X)] for side in (0.2, -0.1))
SELIG = np.r_[UPPER[::-1], LOWER[1:]]
LEDNICER = np.r_[[[21, 21]], UPPER, LOWER]


def read(folder, rows):
    np.savetxt(folder / "foil.dat", rows, header="NACA 0012 AIRFOIL", comments="")
    return read_shape(folder / "foil.dat")


@pytest.mark.parametrize("rows", [SELIG, LEDNICER, LEDNICER[1:], np.r_[SELIG, SELIG[:1]], 100 * SELIG])
def test_every_layout_gives_one_loop(tmp_path, rows):
    shape = read(tmp_path, rows)
    np.testing.assert_allclose(shape.points, SELIG, atol=1e-15)
    assert shape.facets.tolist() == [[i, (i + 1) % 41] for i in range(41)]


@pytest.mark.parametrize("rows", [SELIG, LEDNICER])
def test_an_airfoil_under_any_suffix_and_with_remarks(tmp_path, rows):
    np.savetxt(tmp_path / "foil.section", rows, header="MY FOIL", footer="\nSmoothed\n0.5 0.1 -> 0.5 0.07", comments="")
    shape = read_shape(tmp_path / "foil.section")
    assert np.array_equal(shape.points, SELIG) and len(shape.facets) == 41


def test_an_outline_without_a_title_stays_as_it_is_listed(tmp_path):
    np.savetxt(tmp_path / "outline.txt", rows := 100 * np.r_[SELIG, SELIG[:1]])
    assert np.array_equal(read_shape(tmp_path / "outline.txt").points, rows)


@pytest.mark.parametrize("between", ["", "\n", "999.0 999.0\n"])
@pytest.mark.parametrize("size", [0.03, 0.4])
def test_several_outlines_are_read_whole_and_in_order(tmp_path, between, size):
    outlines = [np.r_[SELIG, SELIG[:1]], size * SELIG + [1.01, -0.03]]
    texts = ["".join(f"{x!r} {y!r}\n" for x, y in rows.tolist()) for rows in outlines]
    (tmp_path / "two.dat").write_text("WING AND FLAP\n" + between.join(texts))
    shape = read_shape(tmp_path / "two.dat")
    assert shape.facets is None and np.array_equal(shape.points, np.vstack(outlines))
    assert shape.breaks == ((42,) if between else ())


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_rows_are_a_bare_cloud(tmp_path, seed):
    rows = np.random.default_rng(seed).permutation(SELIG)
    shape = read(tmp_path, rows)
    assert shape.facets is None and np.array_equal(shape.points, rows)


def test_rows_sorted_by_x_are_a_bare_cloud(tmp_path):
    assert read(tmp_path, SELIG[np.argsort(SELIG[:, 0], kind="stable")]).facets is None


@pytest.mark.parametrize(
    ("rows", "cause"),
    [(SELIG[:30], "cut off"), (LEDNICER[:30], "cut off"), (np.r_[SELIG[:-1], [[100, 0]]], "line 42 .*mistyped")],
)
def test_damage_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, rows)


@pytest.mark.parametrize("name", ["clarky", "fx63137", "n0012", "rae2822", "sc20714"])
def test_published_copies_agree(data, name):
    lednicer, selig = (read_shape(path) for path in sorted(data.glob(f"airfoils/*/{name}.dat")))
    np.testing.assert_allclose(lednicer.points, selig.points, atol=1e-5)


def test_every_published_airfoil(data):
    refused = {"s1221": 76, "naca23015": 2, "uiuc_seligFmt/naca2412": 2, "uiuc_seligFmt/naca4412": 2}
    # e850 has 68 rows, of which two repeat the nose and the tail.
    counts = {"e850": 66, "tasopt-c": 160}
    for path in data.glob("airfoils/*/*.dat"):
        if line := refused.get(path.stem) or refused.get(f"{path.parent.name}/{path.stem}"):
            with pytest.raises(InputError, match=f"line {line} "):
                read_shape(path)
            continue
        shape = read_shape(path)
        assert len(shape.points) == counts.get(path.stem, len(shape.points))
        assert len(shape.facets) == len(shape.points) - (path.stem == "naca1"), path
        assert np.ptp(shape.points[:, 0]) == pytest.approx(1, abs=2e-3), path
        assert ("percent" in "".join(shape.notes)) == (path.stem == "n642415")
