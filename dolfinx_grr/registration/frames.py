"""Choosing coordinates in which a registration does not depend on the user's units, offset and orientation."""

import numpy as np

from dolfinx_grr.arrays import Array, lengths, unit
from dolfinx_grr.geometry.frame import Frame
from dolfinx_grr.registration.walls.patches import Patch


def choose_frame(moving: Array, sliding: list[Patch], fixed: list[Patch]) -> Frame:
    """Coordinates in which the moving boundary has size 1, and flat walls or else its principal axes are the axes."""
    dim = moving.shape[1]
    axes: list[Array] = []
    # Rounded, so that rounding does not decide between the equal sides of a square.
    for patch in sorted(sliding + fixed, key=lambda patch: (patch not in sliding, -float(f"{patch.measure:.5e}"))):
        if patch.normal is not None and all(abs(patch.normal @ axis) < 1e-7 for axis in axes):
            axes.append(patch.normal)
    centred = moving - moving.mean(axis=0)
    if len(axes) < dim - 1:
        # Principal axes across the walls' normals. One whose moment is close to another's is not well defined.
        across = np.linalg.svd(np.array([*axes, np.zeros(dim)]))[2][len(axes) :].T
        moments, turned = np.linalg.eigh((centred @ across).T @ (centred @ across))
        distinct = np.diff(moments) > 0.05 * moments[1:]
        axes += list((across @ turned).T[np.r_[True, distinct] & np.r_[distinct, True]])
    # The user's own axes fill what is still open.
    for candidate in sorted(np.eye(dim), key=lambda e: round(sum(float(e @ axis) ** 2 for axis in axes), 6)):
        if len(axes) < dim and lengths(rest := candidate - sum((candidate @ axis) * axis for axis in axes)) > 0.3:
            axes.append(unit(rest))
    rotation = np.array(axes).T
    rotation[:, -1] *= np.sign(np.linalg.det(rotation))
    if (np.abs(rotation).max(axis=0) > 1 - 1e-15).all():
        rotation = np.eye(dim)
    return Frame(moving.mean(axis=0), float(np.ptp(centred @ rotation, axis=0).max()), rotation)
