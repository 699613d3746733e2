"""Drawn parts and scanned surfaces for the tests of matching in space."""

from contextlib import contextmanager

import numpy as np

import dolfinx_grr as grr


@contextmanager
def drawn_bracket(foot, back, width, holes, size):
    """In gmsh: an angle of thickness 6, with a hole of radius 4 at each (x, y) in its foot."""
    import gmsh

    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 70 / size)
        occ = gmsh.model.occ
        removed = [occ.addBox(6, -1, 6, foot, width + 2, back), *(occ.addCylinder(*at, -1, 0, 0, 8, 4) for at in holes)]
        occ.cut([(3, occ.addBox(0, 0, 0, foot, width, back))], [(3, solid) for solid in removed])
        occ.synchronize()
        yield gmsh
    finally:
        gmsh.finalize()


def write_bracket(path, foot, back, width, holes):
    """A mesh with the tags foot, back, side, hole0, hole1 and so on."""
    with drawn_bracket(foot, back, width, holes, 6) as gmsh:
        centres = {face: gmsh.model.occ.getCenterOfMass(2, face) for _, face in gmsh.model.getEntities(2)}
        for name, axis in {"back": 0, "side": 1, "foot": 2}.items():
            gmsh.model.addPhysicalGroup(2, [face for face, at in centres.items() if abs(at[axis]) < 1e-9], name=name)
        for k, hole in enumerate(holes):
            faces = [face for face, at in centres.items() if np.allclose(at, (*hole, 3))]
            gmsh.model.addPhysicalGroup(2, faces, name=f"hole{k}")
        gmsh.model.addPhysicalGroup(3, [solid for _, solid in gmsh.model.getEntities(3)])
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))


def bracket(foot, back, width, holes):
    """Its surface, without names."""
    with drawn_bracket(foot, back, width, holes, 3) as gmsh:
        gmsh.model.mesh.generate(2)
        tags, x, _ = gmsh.model.mesh.getNodes()
        triangles = np.searchsorted(np.sort(tags), gmsh.model.mesh.getElementsByType(2)[1])
        return grr.Shape(x.reshape(-1, 3)[np.argsort(tags)], triangles.reshape(-1, 3))


def sheet(position, rows, columns, closed=(False, False)):
    """The triangles of `position(u, v)` over the unit square, which may close up in either direction."""
    axes = (np.linspace(0, 1, n, endpoint=not ring) for n, ring in zip((rows, columns), closed, strict=True))
    u, v = np.meshgrid(*axes, indexing="ij")
    at = np.pad(np.arange(u.size).reshape(u.shape), [(0, int(ring)) for ring in closed], mode="wrap")
    halves = (at[:-1, :-1], at[1:, :-1], at[1:, 1:]), (at[:-1, :-1], at[1:, 1:], at[:-1, 1:])
    triangles = np.vstack([np.stack(half, axis=-1).reshape(-1, 3) for half in halves])
    return grr.Shape(np.column_stack(position(u.ravel(), v.ravel())), triangles)


def some_of(shape, keep):
    """The triangles whose centres satisfy `keep`."""
    used, facets = np.unique(shape.facets[keep(shape.points[shape.facets].mean(axis=1))], return_inverse=True)
    return grr.Shape(shape.points[used], facets.reshape(-1, 3))
