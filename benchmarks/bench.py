"""Run the benchmarks and print their tables as Markdown, with a line for each target. Progress goes to stderr."""

import argparse
import importlib
import os
import platform
import time
import traceback
from importlib.metadata import distributions
from pathlib import Path

from places import PAGE
from processes import CPU_TIME, THREADS
from tables import markdown, pick, text, verdict, with_table

# The module of each is bench_<name>.py. It has `run(quick)`, which returns rows, and may have `targets(rows)`
# and `COLUMNS`, the headings of the figures to show.
SECTIONS = {
    "further": "Further shapes",
    "motion": "Mesh motion",
    "flow": "Meshes for flow",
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
    "solids": "Real solids",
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


def section(name, quick, write):
    """Print a section, and return the lines of its targets."""
    module, start = importlib.import_module(f"bench_{name}"), time.perf_counter()
    paragraphs = [part for part in module.__doc__.strip().split("\n\n") if not part.strip().startswith("python ")]
    print(f"## {SECTIONS[name]}", *paragraphs, sep="\n\n", end="\n\n", flush=True)
    rows = module.run(quick)
    table = markdown(rows, getattr(module, "COLUMNS", None))
    if write:
        PAGE.write_text(with_table(PAGE.read_text(), name, table))
    print(table, f"This section took {time.perf_counter() - start:.0f} s.", sep="\n\n", end="\n\n", flush=True)
    targets = statement_targets if name == "statements" else getattr(module, "targets", None)
    lines = list(targets(rows)) if targets else []
    print(*lines, sep="\n", end="\n\n" if lines else "", flush=True)
    return lines


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=SECTIONS, help="by default all")
    parser.add_argument("--quick", action="store_true", help="small cases, run once")
    parser.add_argument("--cpu", action="store_true", help="CPU time in place of wall time, on a busy machine")
    parser.add_argument("--write", action="store_true", help="put the tables into docs/benchmarks.md too")
    arguments, lines, status = parser.parse_args(), [], 0
    if arguments.write and arguments.quick:
        parser.error("the tables of the quick mode are not for the manual")
    os.environ.update(THREADS | ({CPU_TIME: "1"} if arguments.cpu else {}))
    print(f"# Benchmarks{' (quick mode)' * arguments.quick}\n\n{hardware()}\n")
    print(f"Times are {'CPU' if arguments.cpu else 'wall'} times: medians of three runs, or one where a run is long.\n")
    for name in arguments.sections or SECTIONS:
        try:
            lines += section(name, arguments.quick, arguments.write)
        except Exception:  # The other sections are still worth having.
            traceback.print_exc()
            lines, status = [*lines, verdict(f"the section {name}", None, "it ended in an error")], 1
    if len(arguments.sections) != 1:
        print("## All targets\n", *lines, sep="\n")
    return status


if __name__ == "__main__":
    raise SystemExit(main())
