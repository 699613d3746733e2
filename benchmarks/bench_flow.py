"""Meshes for flow, from matched wall nodes: what each method does to the first cells at the wall.

"Height" is the range of a first cell's height after over before. "Tilt" is the angle, in degrees, by which a line
that was normal to the wall leaves the normal. "Quality kept" is the least ratio of a cell's quality after to before.
"""

from bench_motion import PEERS, measured, mesh_figures
from flow_shapes import Airfoil, Wing
from places import NO_DATA

COLUMNS = {
    "case": "Case",
    "method": "Method",
    "steps": "Steps",
    "seconds": "Seconds",
    "error": "Error",
    "inverted": "Inverted",
    "q_kept": "Quality kept",
    "height": "Height",
    "mean_tilt": "Mean tilt",
    "tilt": "Largest tilt",
}


def run(quick):
    count, names = 10_000 if quick else 100_000, [Airfoil.name, Wing.name]
    if not Airfoil.file.is_file():
        print(f"The {names.pop(0)} is left out: {NO_DATA}\n")
    labels = {Airfoil.name: Airfoil.name, Wing.name: f"wing, {mesh_figures(Wing.name, count).get('cells', 0):,} cells"}
    return [
        row
        | {"case": labels[name], "height": None if "failed" in row else "{lowest:.2f} to {highest:.2f}".format(**row)}
        for name in names
        for method in ("ours", *PEERS)
        for row in measured(name, count, method, 1 if quick else 3)
    ]
