"""What the header of a table says about its columns."""

import re

# Words that do not tell one point's columns from another's.
_FILLERS = re.compile(r"\b(points?|pos|position|coords?|coordinates?|coor|axis|node|[mcuμnk]?m|in|inch|ft|px)\b")
# What else has components, and is no place.
_VECTORS = re.compile(r"\b(n|d|u|v|f|norm(als?)?|vel(ocity)?|disp(lacement)?|delta|force|grad(ient)?|tangent)\b")
# An axis as a word of its own ("x old"), or else as the first or last letter of a word ("xnew", "dx").
_AXES = (re.compile(r"\b[xyz]\b"), re.compile(r"^[xyz]|[xyz]$"))
# Columns that number their axis, with the number of x: ParaView's "Points:0" and Abaqus's "COORD.COOR1".
_NUMBERED = ((re.compile(r"points (\d)"), 0), (re.compile(r"(?:coord )?coor (\d)"), 1))


def columns_by_point(names: list[str]) -> list[tuple[str, dict[str, int]]]:
    """The points that a header names: what their names have besides the axis ("old" in "x_old"), and the columns."""
    points: dict[str, dict[str, int]] = {}
    for column, name in enumerate(names):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z])(?=\d)|[_.,;:/-]", " ", name).lower()
        for pattern, first in _NUMBERED:
            if (match := pattern.fullmatch(words)) and 0 <= int(match[1]) - first < 3:
                words = "xyz"[int(match[1]) - first]
        if match := _AXES[0].search(words) or _AXES[1].search(words):
            label = " ".join(_FILLERS.sub("", words[: match.start()] + words[match.end() :]).split())
            while match[0] in points.get(label, {}):  # x, y, X, Y
                label += "'"
            points.setdefault(label, {})[match[0]] = column
    return [(label, axes) for label, axes in points.items() if len(axes) > 1]


def coordinate_columns(names: list[str]) -> list[int]:
    """The columns of the point with the plainest names, in the order x, y, z. Empty if the header names none."""
    points = [point for point in columns_by_point(names) if not _VECTORS.search(point[0])]
    axes = min(points, key=lambda point: bool(point[0]), default=("", {}))[1]
    return [axes[axis] for axis in sorted(axes)]
