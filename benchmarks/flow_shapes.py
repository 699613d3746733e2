"""Two meshes for flow, and a change of shape for each: the hybrid RAE 2822, and a swept wing. Other walls are fixed."""

import numpy as np
from places import DATA
from rbf_airfoil import block


def pitched(x, z, axis, degrees):
    """Nose up, about the point (axis, 0)."""
    moved = axis + (x - axis + 1j * z) * np.exp(-1j * np.radians(degrees))
    return moved.real, moved.imag


class Airfoil:
    """SU2's RAE 2822, with quadrilaterals at the wall. It gets a quarter thicker, 3% more camber and 10° of pitch."""

    name, dim, file = "RAE 2822", 2, DATA / "flow/mesh_RAE2822_turb.su2"

    def moves(self, x):
        return np.abs(x).max(axis=1) < 2

    def image(self, points):
        x, y = points.T
        return np.column_stack(pitched(x, 1.25 * y + 0.12 * x * (1 - x), 0.25, 10))

    def corners(self):
        """The file's triangles, and the triangle at each corner of its quadrilaterals, by the file's node numbers."""
        lines = self.file.read_text().splitlines()
        rows = [[int(word) for word in line.split()] for line in lines[block(lines, "NELEM")]]
        triangles, quads = (np.array([r[1 : n + 1] for r in rows if r[0] == kind]) for kind, n in ((5, 3), (9, 4)))
        return np.vstack([triangles, *(np.roll(quads, turn, axis=1)[:, :3] for turn in range(4))])


class Wing:
    """A swept, tapered wing that stands on a wall. Its tip twists by 5° and bends up by 8% of the span."""

    name, dim = "wing", 3
    SPAN, ROOT, TIP, SWEEP, THICKNESS, FAR = 1.2, 0.8, 0.45, np.tan(np.radians(30)), 0.1, 4
    TWIST, BEND = 5, 0.08

    def chord(self, y):
        return self.ROOT + (self.TIP - self.ROOT) * y / self.SPAN

    def skin(self, angle, y):
        """Points of the NACA section at the stations y. The angle goes round from the trailing edge, the top first."""
        x = np.cos(angle / 2) ** 2
        z = 5 * self.THICKNESS * (0.2969 * np.sqrt(x) + np.polyval([-0.1036, 0.2843, -0.3516, -0.126, 0], x))
        x, y, z = np.broadcast_arrays(x, y, np.where(angle < np.pi, z, -z))
        return np.stack([self.SWEEP * y + self.chord(y) * x, y, self.chord(y) * z], axis=-1)

    def moves(self, x):
        return (x[:, 1] > 1e-9) & (np.abs(x).max(axis=1) < self.FAR / 2)

    def image(self, points):
        x, y, z = points.T
        x, z = pitched(x, z, self.SWEEP * y + self.chord(y) / 4, self.TWIST * y / self.SPAN)
        return np.c_[x, y, z + self.BEND * y**2 / self.SPAN]

    def surface(self, around, along, across=6):
        """Points and triangles of the changed wing: a grid on its skin, which goes on over the flat tip."""
        rings = self.skin(np.linspace(0, 2 * np.pi, around, endpoint=False), np.linspace(0, self.SPAN, along)[:, None])
        tip = [rings[-1] * [1, 1, share] for share in np.linspace(1, 0, across)[1:]]
        points, here = np.vstack([*rings, *tip]), np.arange((along + across - 2) * around)
        beside = here - here % around + (here + 1) % around
        triangles = np.r_[np.c_[here, beside, beside + around], np.c_[here, beside + around, here + around]]
        return self.image(points), triangles

    def cloud(self, count):
        side = round(np.sqrt(count / 6))
        return np.random.default_rng(0).permutation(np.unique(self.surface(3 * side, 2 * side, 3)[0].round(12), axis=0))

    def arrays(self, count):
        """Nodes and roughly `count` tetrahedra, which are finest at the leading edge."""
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            for option in ("General.Terminal", "Mesh.MeshSizeExtendFromBoundary"):
                gmsh.option.setNumber(option, 0)
            self._add_air(gmsh.model.occ)
            scale = (43_000 / count) ** 0.4
            gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: scale * self._cell_size(x, y, z))
            gmsh.model.mesh.generate(3)
            (tags, x, _), cells = gmsh.model.mesh.getNodes(), gmsh.model.mesh.getElementsByType(4)[1]
        finally:
            gmsh.finalize()
        used, cells = np.unique(cells, return_inverse=True)
        return x.reshape(-1, 3)[np.argsort(tags)[np.searchsorted(np.sort(tags), used)]], cells.reshape(-1, 4)

    def _add_air(self, occ):
        def section(y):
            points = [occ.addPoint(*point) for point in self.skin(np.linspace(0, 2 * np.pi, 101)[:-1], y)]
            return occ.addWire([occ.addSpline(half) for half in (points[:51], [*points[50:], points[0]])])

        wing = occ.addThruSections([section(0), section(self.SPAN)], makeRuled=True)
        occ.cut([(3, occ.addBox(-self.FAR, 0, -self.FAR, 2 * self.FAR + 1, self.FAR + 1, 2 * self.FAR))], wing)
        occ.synchronize()

    def _cell_size(self, x, y, z):
        station = min(y, self.SPAN)
        behind, aside = x - self.SWEEP * station, (y - station) ** 2 + z**2
        beyond = behind - min(max(behind, 0), self.chord(station))
        return min(0.009 + 0.3 * (behind**2 + aside) ** 0.5, 0.025 + 0.3 * (beyond**2 + aside) ** 0.5)
