"""Where the online fit starts: from the mean shape, and from the training shapes that are nearest to the target."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.matching.align import Similarity, align
from dolfinx_grr.matching.pose import find_pose
from dolfinx_grr.reduction.cloud import Cloud
from dolfinx_grr.reduction.limits import CLOSE
from dolfinx_grr.reduction.online import Fit, SiteFitter

# A fit within so many limits of a training shape may be that shape.
_RESEMBLES = 2.0
# So many of the nearest training shapes are tried.
_RESTARTS = 3
# A target is a training shape if that shape's map misses it by at most this many times what it did in training.
# The second figure is for shapes that were met to rounding.
_AS_BEFORE, _ROUNDING = 1.5, 1e-5


def search(fitter: SiteFitter, cloud: Cloud, limit: float, signatures: Array | None, partial: bool) -> Iterator[Fit]:
    """Fits of a target, the most promising first. Each costs only when it is asked for, and there is at least one.

    Args:
        fitter: The model.
        cloud: The target.
        limit: The residual that is good enough. Fits that miss it come last, the closest first.
        signatures: The `Fit.signature` of each training shape under its own map, if they are known.
        partial: Whether the target may show only some of the shape.
    """
    rest = []
    for fit in _attempts(fitter, cloud, limit, signatures, partial):
        if fit.known or fit.residual <= limit:
            yield fit
        else:
            rest.append(fit)
    yield from sorted(rest, key=lambda fit: fit.residual)


def _attempts(fitter: SiteFitter, whole: Cloud, limit: float, signatures: Array | None, partial: bool) -> Iterator[Fit]:
    cloud = whole
    first = fitter.fit(cloud, fitter.mean, _in_frame(fitter, cloud, partial), partial)
    if first.residual > limit and (cleaner := whole.without_strays()):
        cloud, first = cleaner, fitter.fit(cleaner, fitter.mean, _in_frame(fitter, cleaner, partial), partial)
    if first.residual > limit and fitter.placed:
        turned = fitter.fit(cloud, fitter.mean, _turned(fitter, cloud, partial), partial)
        first = min(first, turned, key=lambda fit: fit.residual)
    # A close fit may still have worse cells than a training shape's own map, which therefore goes first.
    close = max(first.farthest, first.uncovered) <= CLOSE * limit
    if at_once := close and (signatures is None or fitter.family_offsets(first.a).min() > _RESEMBLES * limit):
        yield first
    nearest = np.argsort(fitter.family_misses(cloud, first.placement), kind="stable")[:_RESTARTS]
    members = [fitter.fit(whole, fitter.family[k], first.placement, partial, frozen=True) for k in nearest]
    for k, fit in zip(nearest, members, strict=True):
        if signatures is not None and (fit.signature <= _AS_BEFORE * signatures[k] + _ROUNDING).all():
            yield replace(fit, uncovered=0.0, known=True)
    if not at_once:
        yield first
    for member in members:
        yield fitter.fit(cloud, member.a, member.placement, partial)
    # A training shape's own map keeps the mesh valid, which a step from it may not.
    yield from members


def _in_frame(fitter: SiteFitter, cloud: Cloud, partial: bool) -> Similarity:
    """The placement that gives the mean shape the centre and the size of a whole target, without a turn."""
    if partial or not fitter.placed:
        return Similarity.identity(fitter.dim)
    here = _mean_shape(fitter, cloud)[0]
    scale = float(np.sqrt(cloud.points.var(axis=0).sum() / here.var(axis=0).sum()))
    return Similarity(scale, np.eye(fitter.dim), cloud.points.mean(axis=0) - scale * here.mean(axis=0))


def _turned(fitter: SiteFitter, cloud: Cloud, partial: bool) -> Similarity:
    """The best placement of the mean shape in any turn. The centres of the parts, if there are several, guide it."""
    (here, parts), there = _mean_shape(fitter, cloud), cloud.points
    if partial:
        nothing = np.empty((0, fitter.dim))
        return find_pose(here, there, nothing, (nothing, nothing), "auto", True).similarity
    if len(shared := np.intersect1d(parts, cloud.parts)) < 2:
        return align(here, there)
    mine, theirs = ([x[of == k].mean(axis=0) for k in shared] for x, of in ((here, parts), (there, cloud.parts)))
    return align(here, there, landmarks=(mine, theirs))


def _mean_shape(fitter: SiteFitter, cloud: Cloud) -> tuple[Array, Array]:
    """The sites of the mean shape that have a target, and their parts."""
    places = fitter.places(fitter.mean)
    parts = np.zeros(len(places), int) if cloud.site_parts is None else cloud.site_parts
    kept = (parts >= 0) & fitter.shown
    return places[kept], parts[kept]
