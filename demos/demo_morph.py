# # A plate onto a cloud of points
#
# A plate with two round holes is carried onto a shape that is known only as a shuffled cloud of points on its holes.
# The outer walls stay where they are.
#
# Run it with `python demo_morph.py [--quick]`, or under `mpirun`. The morphed mesh and a picture go to ./output.

import argparse
from pathlib import Path

import numpy as np

import dolfinx_grr as grr


def main(argv=None):
    parser = argparse.ArgumentParser(description="Carry a plate with two holes onto a cloud of points.")
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh")
    plate = grr.examples.mesh("two_holes", size=0.2 if parser.parse_args(argv).quick else 0.08)
    mesh, holes = plate.mesh, plate.facets("holes")

    # The target: 160 points on the two new holes, in no order. Every rank draws the same ones.
    rng = np.random.default_rng(3)
    cloud = rng.permutation(grr.examples.two_hole_points(grr.examples.two_hole_parameters(rng)))[:160]

    result = grr.register(mesh, cloud, moving=holes)

    output = Path("output")
    output.mkdir(exist_ok=True)
    grr.plotting.plot_morph(output / "morph.png", mesh, result.map, cloud, holes)
    result.map.deform(mesh)
    plate.write(output / "morphed.msh")
    if mesh.comm.rank == 0:
        print(result.report)
        print(f"wrote {output / 'morphed.msh'} and {output / 'morph.png'}")
    return {"residual": result.report.residual, "quality": result.report.quality_after}


if __name__ == "__main__":
    main()
