# # An airfoil with its boundary layer
#
# A mesh for viscous flow has a layer of very thin cells along the wall, which a mesh motion must neither fold nor
# shear. Here the mesh of a NACA 0012, with quadrilaterals in that layer and triangles outside, is carried onto a
# cambered and thicker NACA 6415. The far field stays where it is.
#
# Run it with `python demo_airfoil.py [--quick]`, or under `mpirun`. The mesh and the picture go to ./output.

import argparse
from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import dolfinx_grr as grr

# The picture is drawn from the SU2 file that the demo writes, so it shows the file's own cells. DOLFINx holds each
# quadrilateral as two triangles.


def read_cells(path):
    """The corners of each cell of a 2D SU2 file."""
    rows = [line.split() for line in Path(path).read_text().splitlines()]

    def section(keyword):
        start = next(i for i, words in enumerate(rows) if words[:1] == [keyword])
        return rows[start + 1 : start + 1 + int(rows[start][1])]

    points = np.array([words[:2] for words in section("NPOIN=")], float)
    return [points[np.array(words[1 : 4 if words[0] == "5" else 5], int)] for words in section("NELEM=")]


def draw(path, cells, reference):
    figure = Figure(figsize=(8, 5.6))
    whole = figure.add_axes((0, 0, 1, 1), xlim=(-0.15, 1.15), ylim=(-0.59, 0.32), aspect="equal")
    nose = whole.inset_axes((0.03, 0.03, 0.455, 0.44), xlim=(-0.04, 0.078), ylim=(-0.034, 0.046), aspect="equal")
    tail = whole.inset_axes((0.515, 0.03, 0.455, 0.44), xlim=(0.922, 1.04), ylim=(-0.034, 0.046), aspect="equal")
    colours = ["#ffd9a0" if len(corners) == 4 else "#e3eef8" for corners in cells]
    for panel in (whole, nose, tail):
        panel.add_collection(PolyCollection(cells, facecolors=colours, edgecolors="#27496d", linewidths=0.35))
        panel.plot(*reference.T, "--", color="crimson", linewidth=1.2)
        panel.set(xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description="Carry a boundary-layer mesh onto another airfoil.")
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    wing = grr.examples.mesh("airfoil", size=8 if parser.parse_args(argv).quick else 3)

    result = grr.register(wing.mesh, grr.examples.naca_points("6415"), moving=wing.facets("airfoil"))

    output, report = Path("output"), result.report
    output.mkdir(exist_ok=True)
    result.map.deform(wing.mesh)
    wing.write(output / "airfoil.su2")
    if wing.mesh.comm.rank == 0:
        draw(output / "airfoil.png", read_cells(output / "airfoil.su2"), grr.examples.naca_points("0012"))
        print(report, f"wrote {output / 'airfoil.su2'} and airfoil.png, where the NACA 0012 is dashed", sep="\n")
    return {"residual": report.residual, "height": report.first_cell_height, "turn": report.orthogonality_change}


if __name__ == "__main__":
    main()
