"""The usual script for moving an SU2 mesh onto a Selig airfoil: rustcpd, then SciPy's thin-plate RBF.

python rbf_airfoil.py MESH.su2 AIRFOIL.dat OUT.su2
"""

import sys
from pathlib import Path

import numpy as np


def block(lines, keyword, start=0):
    """The lines that a line such as `NPOIN= 5233` announces, as a slice."""
    head = next(index for index in range(start, len(lines)) if lines[index].startswith(keyword))
    return slice(head + 1, head + 1 + int(lines[head].split("=")[1].split()[0]))


def nodes(lines):
    return np.loadtxt(lines[block(lines, "NPOIN")], usecols=(0, 1))


def elements(lines, marker=None):
    """The triangles, or the segments of a marker."""
    if marker is None:
        return np.loadtxt(lines[block(lines, "NELEM")], int, usecols=(1, 2, 3))
    return np.loadtxt(lines[block(lines, "MARKER_ELEMS", lines.index(f"MARKER_TAG= {marker}"))], int, usecols=(1, 2))


def main(mesh, airfoil, output):
    from rustcpd import register_deformable
    from scipy.interpolate import RBFInterpolator

    lines, target = Path(mesh).read_text().splitlines(), np.loadtxt(airfoil, skiprows=1)
    x = nodes(lines)
    source, far = (x[np.unique(elements(lines, marker))] for marker in ("airfoil", "farfield"))
    moved = register_deformable(target, source, normalize=True, tolerance=1e-6, parallel=False).points
    x += RBFInterpolator(np.r_[source, far], np.r_[moved - source, 0 * far], kernel="thin_plate_spline")(x)
    lines[block(lines, "NPOIN")] = (f"{a!r}\t{b!r}\t{index}" for index, (a, b) in enumerate(x.tolist()))
    Path(output).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
