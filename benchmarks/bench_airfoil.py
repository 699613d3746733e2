"""The airfoil command against a script of rustcpd and the RBF, as whole processes that read and write the SU2 mesh.

Bytecode is cached and forms are compiled. `error` is the largest distance from a point of the airfoil to the mesh.
"""

import tempfile
from pathlib import Path

import measures
import numpy as np
from bench_motion import with_ratios
from places import DATA, NO_DATA
from processes import once, repeated
from rbf_airfoil import elements, nodes
from tables import pick, text, verdict

MESH, PEER = DATA / "meshes/mesh_NACA0012_inv.su2", "rustcpd and RBF"
COLUMNS = {
    "airfoil": "Airfoil",
    "method": "Method",
    "seconds": "Seconds",
    "peak_mb": "MB",
    "error": "Error",
    "q_min": "q_min",
}


def judge(output, airfoil):
    given, after = MESH.read_text().splitlines(), nodes(Path(output).read_text().splitlines())
    error = measures.distances(np.loadtxt(airfoil, skiprows=1), after, elements(given, "airfoil")).max()
    return {"error": float(error)} | measures.quality(nodes(given), after, elements(given))


def compare(name, quick, output):
    airfoil = str(DATA / f"airfoils/aerosandbox/{name}.dat")
    programs = {
        PEER: ("rbf_airfoil", str(MESH), airfoil, output),
        "ours": ("dolfinx_grr", "morph", str(MESH), airfoil, "--moving", "airfoil", "-o", output),
    }
    for method, words in programs.items():
        once("processes", "program", *words)
        row = {"airfoil": name, "method": method} | repeated("processes", "program", *words, quick=quick, whole=True)
        yield row if "failed" in row else row | judge(output, airfoil)


def run(quick):
    if not MESH.is_file():
        return [{"skipped": NO_DATA}]
    with tempfile.TemporaryDirectory() as folder:
        names = ("rae2822",) if quick else ("rae2822", "s1223")
        return [row for name in names for row in with_ratios(list(compare(name, quick, f"{folder}/out.su2")))]


def targets(rows):
    target = "the airfoil command takes at most three times as long as rustcpd and the RBF"
    if not (ours := pick(rows, method="ours")) or any("failed" in row for row in pick(rows, method=PEER)):
        return [verdict(target, None)]
    ratio = max(row.get("time_ratio", np.inf) for row in ours)
    return [verdict(target, ratio <= 3, f"at worst {text(ratio)} times")]
