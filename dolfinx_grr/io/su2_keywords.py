"""The `KEY= value` lines of an SU2 file, and the rows of numbers under them."""

import re
from dataclasses import dataclass

import numpy as np

from dolfinx_grr.arrays import Array
from dolfinx_grr.io.parsing import numbers


@dataclass(frozen=True)
class Keyword:
    """One such line: its number, the byte at which it starts, and the bytes of the rows under it."""

    key: str
    value: str
    line: int
    start: int
    rows: slice

    @property
    def count(self) -> int:
        """The value as a count."""
        if not (match := re.match(r"[0-9]+(?!\S)", self.value)):
            raise ValueError(f"line {self.line}: {self.value[:30]!r} is not a count")
        return int(match[0])

    def table(self, data: bytes, dtype: type) -> tuple[Array, Array, Array]:
        """The numbers of `count` rows of any lengths, flat, with the start and the length of each row."""
        body, count = data[self.rows], self.count
        body = re.sub(rb"%.*", b"", body) if b"%" in body else body
        flat = numbers(body, dtype, self.line + 1)
        characters = np.frombuffer(b"\n" + body, np.uint8)
        blank = characters <= ord(" ")
        words = np.flatnonzero(blank[:-1] & ~blank[1:])
        widths = np.diff(np.searchsorted(words, np.flatnonzero(characters == ord("\n"))), append=len(words))
        widths = widths[widths > 0]
        if len(widths) != count or len(words) != len(flat):
            raise ValueError(
                f"it is cut off or damaged: line {self.line} announces {count} rows, and {len(widths)} follow"
            )
        return flat, np.cumsum(widths) - widths, widths


def keywords(data: bytes) -> list[Keyword]:
    heads, at, line, counted = [], 0, 1, 0
    while (sign := data.find(b"=", at)) >= 0:
        start, at = data.rfind(b"\n", 0, sign) + 1, data.find(b"\n", sign) + 1 or len(data)
        line, counted = line + data.count(b"\n", counted, start), start
        key, equals, value = data[start:at].decode().partition("%")[0].partition("=")
        if equals:
            heads.append((key.strip().upper(), value.strip(), line, start, at))
    found = []
    for (key, value, line, start, at), stop in zip(heads, [*(head[3] for head in heads[1:]), len(data)], strict=False):
        while stop > at:  # Comments above the next keyword are not part of the rows.
            last = max(data.rfind(b"\n", at, stop - 1) + 1, at)
            if data[last:stop].partition(b"%")[0].strip():
                break
            stop = last
        found.append(Keyword(key, value, line, start, slice(at, stop)))
    return found
