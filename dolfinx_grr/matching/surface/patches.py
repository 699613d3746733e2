"""Polynomial heights over tangent planes, fitted to the neighbourhoods of a cloud."""

from dataclasses import dataclass, fields

import numpy as np

from dolfinx_grr.arrays import Array, blocks, lengths, unit

# The numbers of monomials in two variables up to degrees two, three and four.
QUADRATIC, CUBIC, QUARTIC = 6, 10, 15
_POWERS = np.array([(degree - j, j) for degree in range(5) for j in range(degree + 1)])
# Holds back the higher terms where the points do not determine them, and is too weak to bias them elsewhere.
_RIDGE = np.array([1e-14, 1e-10, 1e-7, 1e-6, 1e-6])[_POWERS.sum(axis=1)]
# Coefficients times these are the coefficients of the two partial derivatives.
_DERIVATIVES = np.array(
    [(_POWERS[:, None] - step == _POWERS[:CUBIC]).all(axis=2) * (_POWERS @ step)[:, None] for step in np.eye(2)]
)
# Beyond this many radii a polynomial means nothing.
_DOMAIN = 2.0


@dataclass(frozen=True, eq=False)
class Patches:
    """n pieces of surface, each a height over a plane. Indexing selects some.

    Attributes:
        origin: The weighted mean (n, 3) of the points fitted.
        axes: Rows (n, 3, 3): the plane's normal, then two tangents.
        radius: The unit of length (n,) of the polynomial: the neighbourhood's radius.
        coefficients: Shape (n, 15), by rising degree.
        misfit: An estimate (n,) of the standard deviation of the points about the patch.
    """

    origin: Array
    axes: Array
    radius: Array
    coefficients: Array
    misfit: Array

    def __getitem__(self, rows: Array | slice) -> "Patches":
        return Patches(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Array | slice, other: "Patches") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)

    def heights(self, points: Array) -> Array:
        """How far (n, k) the points (n, k, 3) lie above their patch."""
        h, u, v = _local(points, self.origin, self.axes, self.radius)
        table = _monomials(u, v, QUARTIC)
        return (h - np.einsum("tnk,nt->nk", table, self.coefficients)) * self.radius[:, None]

    def level(self, points: Array) -> tuple[Array, Array]:
        """The signed distance (n,), to first order, of one point (n, 3) from each patch, and the normal (n, 3)."""
        h, u, v = np.einsum("nij,nj->in", self.axes, points - self.origin) / self.radius
        table = _monomials(u.clip(-_DOMAIN, _DOMAIN), v.clip(-_DOMAIN, _DOMAIN), QUARTIC)
        h = h - np.einsum("tn,nt->n", table, self.coefficients)
        du, dv = np.einsum("tn,dtn->dn", table[:CUBIC], _DERIVATIVES.mT @ self.coefficients.T)
        gradient = self.axes[:, 0] - du[:, None] * self.axes[:, 1] - dv[:, None] * self.axes[:, 2]
        return h * self.radius / lengths(gradient), unit(gradient)

    def feet(self, queries: Array, start: Array) -> tuple[Array, Array]:
        """The closest point (n, 3) on each patch to its query, sought near `start`, and the normal there."""
        point = start
        for _ in range(3):
            height, normal = self.level(point)
            offset = queries - point
            above = np.einsum("ni,ni->n", offset, normal)
            # Far from a curved patch a full step along it would overshoot.
            bend = -(self.coefficients[:, 3] + self.coefficients[:, 5]) * above / self.radius
            step = (offset - above[:, None] * normal) / np.maximum(1 + bend + np.abs(bend) / 4, 1)[:, None]
            step *= (self.radius / np.maximum(lengths(step), self.radius))[:, None]
            point = point + step - height[:, None] * normal
        height, normal = self.level(point)
        return point - height[:, None] * normal, normal


def fit(points: Array, index: Array, radius: Array, weights: Array, terms: int, reweightings: int = 0) -> Patches:
    """Fit a patch to each neighbourhood `points[index]` (n, k, 3) by least squares with `weights` (n, k).

    Each reweighting discounts points far off the last fit, and makes the misfit a median.
    """
    n = len(index)
    patches = Patches(np.empty((n, 3)), np.empty((n, 3, 3)), np.empty(n), np.empty((n, QUARTIC)), np.empty(n))
    for rows in blocks(n, 2**14 // index.shape[1] + 1):
        near, w, r = points[index[rows]], weights[rows], radius[rows]
        origin = (w[:, None] @ near)[:, 0] / w.sum(axis=1)[:, None]
        offsets = near - origin[:, None]
        axes = np.linalg.eigh(offsets.mT * w[:, None] @ offsets)[1].mT
        h, u, v = _local(near, origin, axes, r)
        table = np.ascontiguousarray(_monomials(u, v, terms).transpose(1, 0, 2))
        for _ in range(reweightings + 1):
            weighted = table * w[:, None]
            system = weighted @ table.mT + np.diag(_RIDGE[:terms])
            coefficients = np.linalg.solve(system, weighted @ h[..., None])
            residual = h - (coefficients.mT @ table)[:, 0]
            if reweightings:
                misfit = 1.5 * np.sort(np.abs(residual), axis=1)[:, index.shape[1] // 2] + 1e-9
                w = weights[rows] / (1 + (residual / (2.5 * misfit[:, None])) ** 2) ** 2
        if not reweightings:
            misfit = np.sqrt((w * residual**2).sum(axis=1) / w.sum(axis=1))
        count = np.count_nonzero(weights[rows], axis=1)
        misfit *= r * np.sqrt(count / np.maximum(count - terms, 0.5))
        patches[rows] = Patches(origin, axes, r, np.pad(coefficients[..., 0], [(0, 0), (0, QUARTIC - terms)]), misfit)
    return patches


def _local(points: Array, origin: Array, axes: Array, radius: Array) -> Array:
    """Height and plane coordinates (3, n, k) of points (n, k, 3)."""
    return ((axes / radius[:, None, None]) @ (points - origin[:, None]).mT).transpose(1, 0, 2)


def _monomials(u: Array, v: Array, terms: int) -> Array:
    table = np.ones((terms, *u.shape))
    for row, (i, j) in enumerate(_POWERS[1:terms].tolist(), start=1):
        np.multiply(table[row - (i + j) - (i == 0)], u if i else v, out=table[row])
    return table
