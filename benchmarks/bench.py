"""Run the benchmarks and print their tables as Markdown, with a line for each target. Progress goes to stderr."""

import argparse
import importlib
import os
import platform
import time
import traceback
from importlib.metadata import distributions
from pathlib import Path

from processes import THREADS
from tables import markdown, pick, text, verdict

# The module of each is bench_<name>.py. It has `run(quick)`, which returns rows, and may have `targets(rows)`.
SECTIONS = {
    "further": "Further shapes",
    "motion": "Mesh motion",
    "ranks": "Two ranks",
    "turning": "The turning square",
    "scaling": "Scaling",
    "cpd": "Matching",
    "airfoil": "The airfoil command",
    "compilation": "First-run compilation",
    "statements": "Statements",
    "reduction": "Reduced registration",
    "pmor": "Reduced models",
    "shapes": "Real shapes",
}
PACKAGES = ("dolfinx-solver-real", "fenics-dolfinx", "numpy", "scipy", "rustcpd", "pycpd")


def hardware():
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    cpu = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = sorted({f"{package.name} {package.version}" for package in distributions() if package.name in PACKAGES})
    return (
        f"{cpu}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GB, load {os.getloadavg()[0]:.1f} at the start; "
        f"one thread a process. Python {platform.python_version()}, {', '.join(versions)}."
    )


def statement_targets(rows):
    for row in pick(rows, statement="Morozov(1e-4)"):
        target = f"Morozov in {row['space']} costs at most ten times Tikhonov"
        yield verdict(target, row["ratio"] <= 10, f"{text(row['ratio'])} times, at δ = 1e-4")


def section(name, quick):
    """Print a section, and return the lines of its targets."""
    module, start = importlib.import_module(f"bench_{name}"), time.perf_counter()
    paragraphs = [part for part in module.__doc__.strip().split("\n\n") if not part.strip().startswith("python ")]
    print(f"## {SECTIONS[name]}", *paragraphs, sep="\n\n", end="\n\n", flush=True)
    rows = module.run(quick)
    print(markdown(rows), f"This section took {time.perf_counter() - start:.0f} s.", sep="\n\n", end="\n\n", flush=True)
    targets = statement_targets if name == "statements" else getattr(module, "targets", None)
    lines = list(targets(rows)) if targets else []
    print(*lines, sep="\n", end="\n\n" if lines else "", flush=True)
    return lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=SECTIONS, help="by default all")
    parser.add_argument("--quick", action="store_true", help="small cases, run once")
    arguments, lines, status = parser.parse_args(), [], 0
    os.environ.update(THREADS)
    print(f"# Benchmarks{' (quick mode)' * arguments.quick}\n\n{hardware()}\n")
    print("Figures are medians of `runs` runs: three, or one where a process takes more than a few seconds.\n")
    for name in arguments.sections or SECTIONS:
        try:
            lines += section(name, arguments.quick)
        except Exception:  # The other sections are still worth having.
            traceback.print_exc()
            lines, status = [*lines, verdict(f"the section {name}", None, "it ended in an error")], 1
    if len(arguments.sections) != 1:
        print("## All targets\n", *lines, sep="\n")
    return status


if __name__ == "__main__":
    raise SystemExit(main())
