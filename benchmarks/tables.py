"""Rows of figures as Markdown."""

import re


def text(value):
    """Three significant digits, and a dash for what was not measured."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and 1000 <= abs(value) < 1e9):
        return f"{value:,.0f}"
    if isinstance(value, float):
        return f"{value:.1e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"
    return " ".join(str(value).replace("|", "\\|").split())


def markdown(rows, columns=None):
    """One table of the keys that have a value in some row. `columns` chooses keys and gives their headings."""
    columns = columns or {key: key for row in rows for key in row}
    if any(isinstance(row.get("failed"), str) for row in rows):  # A run that failed says why.
        columns = {**columns, "failed": columns.get("failed", "Failed")}
    keys = [key for key in columns if any(row.get(key) is not None for row in rows)]
    lines = [
        [columns[key] for key in keys],
        ["---"] * len(keys),
        *([text(row.get(key)) for key in keys] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if keys else "Nothing was measured."


def with_table(page, name, table):
    """The page with a new table in place of the one that follows `<!-- name -->`, if it has that mark."""
    return re.sub(rf"(<!-- {name} -->\n)(\|.*\n)*", lambda found: f"{found[1]}{table}\n", page)


def pick(rows, **wanted):
    """The rows that have these values."""
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def verdict(target, met, figures=""):
    """A line for one target. `met` is None if this run did not measure it."""
    state = "not measured" if met is None else "met" if met else "MISSED"
    return f"- **{state}**: {target}" + (f" ({figures})" if figures else "")
