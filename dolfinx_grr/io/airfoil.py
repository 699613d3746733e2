"""Airfoil coordinate files, whose outline is given by the order of their rows.

Selig's order runs from the trailing edge round the nose and back. Lednicer's gives the number of points on each
surface, then both surfaces from the nose.
"""

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.headers import coordinate_columns
from dolfinx_grr.io.table import NumberTable
from dolfinx_grr.shape import Shape

# How far, in chords, x may run backwards in all along one surface: noses and blunt bases do a little.
_BACKTRACK = 0.05
# How far short of the trailing edge a surface may stop. Old tables have their last station at 90% or 95%.
_SHORTFALL = 0.11
# With fewer rows, a shuffled cloud would too often be in order by chance.
_FEWEST = 8
# An outline that is thicker than this, in chords, is not taken for an airfoil on the strength of a title.
_THICKEST = 0.5
# How far apart in x, in chords, the two ends of a complete outline may lie: one may lack the trailing edge.
_ENDS_APART = 0.03
# Both coordinates of the row that parts two elements.
_SEPARATOR = 999


def read_airfoil(table: NumberTable, points: Array, expected: bool) -> Shape | None:
    """The outline through the points (n, 2) of a table, or None if its rows are not in an airfoil's order.

    Any outline may be listed in Selig's order, and must then stay as it is. So unless an airfoil is `expected` from
    the suffix, the file must show that it is one: by Lednicer's counts, or by a title above a chord of 1 or 100.
    """
    notes = list(table.notes)
    counts = points[0] if _starts_with_counts(points) else None
    skipped = int(counts is not None)
    points = points[skipped:]
    if (elements := _several_elements(table, points, skipped)) is not None:
        return elements
    titled = bool(table.text_above()) and not coordinate_columns(table.names or [])
    if not expected and not _is_unmistakable(points, counts, titled):
        return None
    if len(points) < _FEWEST or (counts is None and _closes_early(points, table.breaks())):
        return None
    _refuse_stray_rows(table, points, skipped)
    outline = _join_surfaces(points, counted=counts is not None)
    closed = outline is not None
    if outline is None:
        if _goes_round(points) and _chord(points) is not None and not _zigzags(points):
            raise ValueError(f"it is cut off: the outline stops at {table.place(-1)}, short of the trailing edge")
        if counts is not None and counts.min() > 0 and _is_curve(points[: int(counts[0])]):
            raise ValueError(
                f"it is cut off or damaged: {table.place(0)} announces two surfaces from nose to tail, "
                f"but {len(points)} points that end at {table.place(-1)} do not make them"
            )
        if not _is_curve(points):
            return None if counts is None else Shape(points, notes=(*notes, f"{table.place(0)} holds counts"))
        outline = points
        notes.append("the file holds an open curve, not a closed airfoil")
    if counts is not None and counts.sum() != len(points):
        message = f"{table.place(0)} announces {counts.sum():.0f} points, and {len(points)} follow"
        if not closed:
            raise ValueError(f"it is cut off or damaged: {message}")
        notes.append(message)
    if closed and _chord(outline) == 100:
        outline = outline / 100
        notes.append("the airfoil is in percent of the chord: it was scaled to unit chord")
    outline = outline[np.r_[True, np.diff(outline, axis=0).any(axis=1)]]
    if closed and np.abs(outline[0] - outline[-1]).max() <= 1e-12 * np.ptp(outline[:, 0]):
        outline = outline[:-1]
    index = np.arange(len(outline))
    segments = np.c_[index, np.roll(index, -1)]
    return Shape(outline, segments if closed else segments[:-1], notes=tuple(notes))


def _is_unmistakable(points: Array, counts: Array | None, titled: bool) -> bool:
    if len(points) < _FEWEST or (counts is not None and counts.sum() == len(points)):
        return len(points) >= _FEWEST
    chord = _chord(points)
    slender = chord is not None and np.ptp(points[:, 1]) < _THICKEST * chord
    return titled and slender and (counts is not None or _join_surfaces(points, counted=False) is not None)


def _several_elements(table: NumberTable, points: Array, skipped: int) -> Shape | None:
    """The points of a file in which rows of 999 part the elements, as for MSES; None for any other file."""
    separators = (points == _SEPARATOR).all(axis=1)
    rest = points[~separators]
    if not separators.any() or len(rest) == 0 or np.abs(rest).max() > _SEPARATOR / 5:
        return None
    starts = np.flatnonzero(separators) - np.arange(separators.sum())
    note = f"{table.place(skipped + int(separators.argmax()))} was taken for the start of another element, not a point"
    return Shape(rest, notes=(*table.notes, note), breaks=tuple(starts[(starts > 0) & (starts < len(rest))].tolist()))


def _closes_early(points: Array, breaks: tuple[int, ...]) -> bool:
    """Whether the first outline is complete before the rows end, so that another follows, such as a flap."""
    returns = np.flatnonzero((points == points[0]).all(axis=1)) + 1
    ends = [end for end in (*returns.tolist(), *breaks) if _FEWEST <= end <= len(points) - _FEWEST]
    # A surface that is followed by the nose of the next one only jumps back.
    firsts = [points[:end] for end in ends if _goes_round(points[: end - 2])]
    return any(_goes_round(x) and abs(x[0, 0] - x[-1, 0]) <= _ENDS_APART * np.ptp(x[:, 0]) for x in firsts)


def _starts_with_counts(points: Array) -> bool:
    counts, rest = points[0], points[1:]
    if len(rest) < 2 or (counts != np.rint(counts)).any() or counts[0] < 2 or counts[1] < 0:
        return False
    # A first point such as (100, 0) lies beside its neighbour; counts lie far from the nose that follows them.
    far = np.abs(counts - rest[0]).max() > 0.2 * np.ptp(rest[:, 0])
    from_nose = _is_curve(rest[: min(int(counts[0]), int(counts[1] or counts[0]))]) and _chord(rest) is not None
    outside = counts[0] > rest[:, 0].max() + np.ptp(rest[:, 0])
    if counts.sum() == len(rest):
        # A coarse polygon may begin at whole coordinates that happen to add up. That point lies among the others.
        low, high = rest.min(axis=0), rest.max(axis=0)
        among = (np.abs(counts - (low + high) / 2) <= high - low).all()
        return bool(outside or (far and not among and _join_surfaces(rest, counted=True) is not None))
    return bool(far and rest[0, 0] < rest[1:, 0].mean() and (from_nose or (outside and _is_curve(rest[:_FEWEST]))))


def _refuse_stray_rows(table: NumberTable, points: Array, skipped: int) -> None:
    """A mistyped coordinate must not turn an airfoil into a cloud."""
    for chord in (1, 100):
        stray = np.abs(points - [chord / 2, 0]).max(axis=1) > chord
        rest = points[~stray]
        few = 0 < stray.sum() <= 2 and len(rest) >= _FEWEST
        if few and _chord(rest) == chord and _join_surfaces(rest, counted=bool(skipped)) is not None:
            place = table.place(skipped + int(stray.argmax()))
            raise ValueError(f"{place} lies far outside the airfoil, whose chord is {chord}: is it mistyped?")


def _chord(points: Array) -> int | None:
    """1 or 100, if x runs from about 0 to about that."""
    low, high = points[:, 0].min(), points[:, 0].max()
    return next((chord for chord in (1, 100) if max(abs(low), abs(high - chord)) <= 0.03 * chord), None)


def _is_monotone(x: Array, chord: float) -> bool:
    return bool(np.abs(np.diff(x)).sum() - abs(x[-1] - x[0]) <= 2 * _BACKTRACK * chord)


def _is_curve(points: Array) -> bool:
    """Whether the rows run one way along x."""
    chord = np.ptp(points[:, 0]) if len(points) else 0
    return bool(chord > 0 and _is_monotone(points[:, 0], chord) and not _zigzags(points))


def _zigzags(points: Array) -> bool:
    """Whether y goes up and down as in a cloud that was merely sorted by x."""
    return bool(np.abs(np.diff(points[:, 1])).sum() > 3 * np.ptp(points[:, 1]))


def _goes_round(points: Array) -> bool:
    """Whether x goes from one end of the chord to the other, and then some way back."""
    x, chord = points[:, 0], np.ptp(points[:, 0])
    turn = int(np.abs(x - x[0]).argmax())
    return bool(0 < turn < len(x) - 1 and _is_monotone(x[: turn + 1], chord) and _is_monotone(x[turn:], chord))


def _join_surfaces(points: Array, counted: bool) -> Array | None:
    """The rows as one loop, in Selig's order if they were in Lednicer's; None if they are in neither."""
    x, chord = points[:, 0], np.ptp(points[:, 0])
    # The surfaces part where x jumps back: the counts are sometimes swapped or wrong.
    split = int(np.abs(np.diff(x)).argmax()) + 1
    if abs(x[split] - x[split - 1]) > (1 - 2 * _SHORTFALL) * chord and 2 < split < len(x) - 2:
        upper, lower = (part if part[0, 0] < part[-1, 0] else part[::-1] for part in np.split(points, [split]))
        if counted or np.abs(upper[0] - lower[0]).max() <= _BACKTRACK * chord:
            points = np.r_[upper[::-1], lower]
    return points if _goes_round(points) and abs(points[0, 0] - points[-1, 0]) <= _SHORTFALL * chord else None
