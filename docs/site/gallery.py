"""A Sphinx extension that makes a page of each demo: its text, its code, and what it draws and prints with --quick."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[2]
DEMOS = [*sorted((ROOT / "demos").glob("demo_*.py")), *sorted((ROOT / "demos" / "paper").glob("demo_*.py"))]
# Comments that begin in the first column, and stand between empty lines, are the demo's prose.
_PROSE = re.compile(r"(?:\A|(?<=\n\n))((?:#.*\n)+)\n")
_TIMEOUT = 300


def run(demo, folder, *flags):
    """Run a demo in an empty folder, and return what it printed."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    # A child must not take itself for a rank of this process's MPI.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI_", "OMPI_"))}
    command, limit = [sys.executable, demo, *flags], _TIMEOUT if flags else None
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=limit)
    if done.returncode:
        raise RuntimeError(f"{demo} failed:\n{done.stderr}")
    return done.stdout


def _write_page(demo, gallery):
    """Returns the demo's entry in the index. A demo runs again only if it or the package has changed."""
    name = demo.stem.removeprefix("demo_") if demo.parent.name == "demos" else demo.stem.replace("demo", "paper", 1)
    printed = gallery / name / "printed.txt"
    newest = max(path.stat().st_mtime for path in [demo, *(ROOT / "dolfinx_grr").rglob("*.py")])
    if not printed.exists() or printed.stat().st_mtime < newest:
        printed.write_text(run(demo, gallery / name, "--quick"))
    # Pictures of meshes make larger files than graphs do, and come first.
    drawn = sorted((gallery / name).rglob("*.png"), key=lambda path: -path.stat().st_size)
    pictures = [path.relative_to(gallery).as_posix() for path in drawn]
    _, *pieces = _PROSE.split(demo.read_text())
    if not pieces or not pieces[0].startswith("# # "):
        raise ValueError(f'{demo} must begin with a comment "# # Its title"')
    prose = [re.sub(r"(?m)^# ?", "", text) for text in pieces[::2]]
    code = [f"```python\n{text.strip()}\n```\n" if text.strip() else "" for text in pieces[1::2]]
    result = [
        "## Result\n",
        f"This is a run of `{demo.relative_to(ROOT)} --quick`, which is coarser and less accurate than the default.\n",
        *(f"![What the demo draws]({picture})\n" for picture in pictures),
        f"```text\n{printed.read_text().rstrip()}\n```\n",
        "## Code\n",
    ]
    rest = [piece for pair in zip(prose[1:], code[1:], strict=True) for piece in pair]
    (gallery / f"{name}.md").write_text("\n".join([prose[0], *result, code[0], *rest]))
    # The README's pictures are from full runs.
    kept = [f"/pictures/{name}.png"] if (ROOT / "docs" / "pictures" / f"{name}.png").exists() else []
    thumbnail = "".join(f"![]({picture})" for picture in [*kept, *pictures][:1])
    return name, f"- [{thumbnail}{prose[0].splitlines()[0].removeprefix('# ')}]({name}.md)\n"


def write_pages(app):
    gallery = Path(app.srcdir) / "generated" / "gallery"
    gallery.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(int(os.environ.get("JOBS", 2))) as pool:
        entries = dict(pool.map(lambda demo: _write_page(demo, gallery), DEMOS))
    for page in gallery.glob("*.md"):
        if page.stem not in entries:
            page.unlink()
    (gallery / "index.md").write_text(
        "# Gallery\n\nEach demo is a script in `demos/`. It runs as it is or under `mpirun`, and writes to `./output`."
        f"\n\n```{{container}} gallery\n{''.join(entries.values())}```\n\n"
        f"```{{toctree}}\n:hidden:\n\n{'\n'.join(entries)}\n```\n"
    )


def setup(app):
    app.connect("builder-inited", write_pages)
    return {"parallel_read_safe": True}
