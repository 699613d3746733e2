"""Renew the pictures of the README: run their demos in full, and cut a small picture from what each draws."""

import sys
import tempfile
from pathlib import Path

from gallery import ROOT, run
from PIL import Image, ImageOps

_SIZE = (560, 392)
# The part of each demo's picture to keep: its left, top, right and bottom, as fractions.
_CUTS = {"airfoil": (0, 0, 1, 1), "pmor_flow": (0.068, 0.023, 0.671, 0.302)}


def main(names):
    for name in names or _CUTS:
        with tempfile.TemporaryDirectory() as folder:
            print(run(ROOT / "demos" / f"demo_{name}.py", Path(folder) / name))
            whole = Image.open(Path(folder) / name / "output" / f"{name}.png").convert("RGB")
        cut = whole.crop([round(part * side) for part, side in zip(_CUTS[name], 2 * whole.size, strict=True)])
        small = ImageOps.pad(cut, _SIZE, Image.Resampling.LANCZOS, color="white")
        small.quantize(128).save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
