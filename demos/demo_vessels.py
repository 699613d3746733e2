# # A tagged vessel onto scans with open ends
#
# The template is a straight tube with the tags inlet, outlet and wall. Each scan shows only the wall of a bent and
# narrowed vessel, as a segmentation does. Its rims take the borders of the two caps, which stay flat. A model is
# trained on a few such scans, and then fits a new one.
#
# Run it with `python demo_vessels.py [--quick]`, or under `mpirun`. The morphed mesh and a picture go to ./output.

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_grr as grr

LENGTH, RADIUS = 40.0, 5.0


def write_template(path, size):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    tube = gmsh.model.occ.addCylinder(0, 0, 0, LENGTH, 0, 0, RADIUS)
    gmsh.model.occ.synchronize()
    faces = sorted(gmsh.model.getEntities(2), key=lambda face: gmsh.model.occ.getCenterOfMass(*face)[0])
    for name, (_, face) in zip(("inlet", "wall", "outlet"), faces, strict=True):
        gmsh.model.addPhysicalGroup(2, [face], name=name)
    gmsh.model.addPhysicalGroup(3, [tube], name="blood")
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def scan(bend, narrowing, around=36, along=50):
    """The wall of a vessel that turns by `bend` radians, and loses the share `narrowing` of its radius half way."""
    s, angle = np.meshgrid(np.linspace(0, 1, along), np.arange(around) * 2 * np.pi / around, indexing="ij")
    radius = RADIUS * (1 - narrowing * np.exp(-30 * (s - 0.5) ** 2))
    arm = LENGTH / bend - radius * np.cos(angle)
    points = np.stack([arm * np.sin(bend * s), radius * np.sin(angle), LENGTH / bend - arm * np.cos(bend * s)], axis=-1)
    here = np.arange(s.size).reshape(s.shape)
    beside = np.roll(here, -1, axis=1)
    halves = [(here[:-1], beside[:-1], beside[1:]), (here[:-1], beside[1:], here[1:])]
    return grr.Shape(points.reshape(-1, 3), np.vstack([np.stack(half, axis=-1).reshape(-1, 3) for half in halves]))


def main(argv=None):
    parser = argparse.ArgumentParser(description="Carry a tagged tube onto scans with open ends.")
    parser.add_argument("--quick", action="store_true", help="use a coarse mesh and four scans")
    quick, comm, output = parser.parse_args(argv).quick, MPI.COMM_WORLD, Path("output")
    if comm.rank == 0:
        output.mkdir(exist_ok=True)
        write_template(output / "tube.msh", 2.5 if quick else 1.2)
    comm.barrier()
    template = grr.io.read_mesh(output / "tube.msh", comm)

    steps = 2 if quick else 3
    scans = [
        scan(bend, narrowing) for bend in np.linspace(0.4, 0.9, steps) for narrowing in np.linspace(0.1, 0.4, steps)
    ]
    model = grr.train(template, scans)

    bend = 0.75
    new = scan(bend, 0.3)
    result = model.register(new)
    grr.plotting.plot_morph(output / "vessels.png", template.mesh, result.map, new, tags=template)

    # Points on the outlet should lie in the plane of the scan's last ring.
    outlet = result.map([[LENGTH, 0, 0], [LENGTH, RADIUS / 2, 0], [LENGTH, 0, -RADIUS / 2]])
    off_plane = np.abs((outlet - new.points[-1]) @ [np.cos(bend), 0, np.sin(bend)]).max()
    result.map.deform(template.mesh)
    template.write(output / "vessel.msh")
    if comm.rank == 0:
        print(f"{len(scans)} scans gave {model.space.size} modes\n{result.report}")
        print(f"the outlet is within {off_plane:.2g} of the plane of its rim")
        print(f"wrote {output / 'vessel.msh'} and {output / 'vessels.png'}")
    return {"residual": result.report.residual, "off_plane": off_plane, "failures": len(model.failures)}


if __name__ == "__main__":
    main()
