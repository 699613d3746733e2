"""A NACA 0012 mesh with a boundary layer, from gmsh."""

import numpy as np

# The cells are 0.01 long at mid-chord, so those on the wall have an aspect ratio of 1000.
LENGTH, FIRST_HEIGHT = 0.01, 1e-5


def write_layered_airfoil(path):
    """Triangles in a far field of 20 chords, with the tags "airfoil" and "farfield"."""
    import gmsh

    x = (1 + np.cos(np.linspace(0, np.pi, round(np.pi / 2 / LENGTH) + 1))) / 2
    y = 0.6 * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    outlines = {
        "farfield": (np.c_[0.5 + 20 * np.cos(angles), 20 * np.sin(angles)], 3.0),
        "airfoil": (np.r_[np.c_[x, y], np.c_[x, -y][-2:0:-1]], LENGTH),
    }
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        geo, loops = gmsh.model.geo, []
        for name, (outline, size) in outlines.items():
            points = [geo.addPoint(*point, 0, size) for point in outline]
            lines = [geo.addLine(a, b) for a, b in zip(points, points[1:] + points[:1], strict=True)]
            for line in lines:
                geo.mesh.setTransfiniteCurve(line, 2)
            loops.append(geo.addCurveLoop(lines))
            geo.addPhysicalGroup(1, lines, name=name)
        geo.addPhysicalGroup(2, [geo.addPlaneSurface(loops)], name="air")
        geo.synchronize()
        field = gmsh.model.mesh.field
        layer = field.add("BoundaryLayer")
        field.setNumbers(layer, "CurvesList", lines)
        field.setNumbers(layer, "FanPointsList", points[:1])
        for option, value in {"Size": FIRST_HEIGHT, "Ratio": 1.3, "Thickness": 0.01, "Quads": 0}.items():
            field.setNumber(layer, option, value)
        field.setAsBoundaryLayer(layer)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
