"""Each measured run has a process of its own, on one thread, so that its peak memory is its own.

As a script, `processes.py MODULE FUNCTION JSON` calls that function and prints the figures that it returns.
"""

import importlib
import json
import os
import resource
import runpy
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
# Seconds: a process that takes longer than the first is not repeated, and one that reaches the second is given up.
DEAR, HOPELESS = 4, 180
# If this variable is set, times are CPU times, which other work on the machine distorts less.
CPU_TIME = "GRR_BENCH_CPU"


def clock():
    """Seconds. CPU time includes that of the processes that this one has started and waited for."""
    if not os.environ.get(CPU_TIME):
        return time.perf_counter()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_mb():
    """This process's largest resident set. `ru_maxrss` would not do: it starts from that of the parent."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def reset_peak():
    Path("/proc/self/clear_refs").write_text("5")


def once(module, function, *arguments, ranks=1, environment=None):
    """The figures of one run, with the time of the whole process; or, under "failed", why there are none."""
    command = [sys.executable, __file__, module, function, json.dumps(arguments)]
    if ranks > 1:
        command = [shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun", "-n", str(ranks), *command]
    variables = os.environ | THREADS | (environment or {})
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    start = clock()
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            output, errors = process.communicate(timeout=HOPELESS)
        except subprocess.TimeoutExpired:
            process.terminate()  # Unlike a kill, this lets mpirun take its ranks along.
            return {"failed": f"given up after {HOPELESS} s"}
    seconds = clock() - start
    print(f"{seconds:7.1f} s  {function} {str(arguments)[:90]}", file=sys.stderr)
    if process.returncode:
        print(errors, file=sys.stderr)
        return {"failed": (errors.strip() or f"exit status {process.returncode}").splitlines()[-1]}
    return json.loads(output.splitlines()[-1]) | {"process_seconds": seconds}


def repeated(*arguments, quick=False, whole=False, **options):
    """The medians of three runs; of one if that was dear, or in the quick mode. `whole` times the whole process."""
    runs = [once(*arguments, **options)]
    if "failed" not in runs[0] and runs[0]["process_seconds"] < DEAR and not quick:
        runs += [once(*arguments, **options) for _ in range(2)]
    if failures := [run for run in runs if "failed" in run]:
        return failures[0]
    row = {key: statistics.median_low(run[key] for run in runs) for key in runs[0]}
    process_seconds = row.pop("process_seconds")
    return ({"seconds": process_seconds} if whole else {}) | row | {"runs": len(runs)}


def in_turns(runs, rounds):
    """The result of median time for each of some runs, taken in turns, so that a busy host slows all alike."""
    results = [[run() for run in runs] for _ in range(rounds)]
    typical = (
        sorted(column, key=lambda row: row.get("seconds", 0))[rounds // 2] for column in zip(*results, strict=True)
    )
    return [row | {"process_seconds": None} for row in typical]


def program(module, *arguments):
    """Run a module as `python -m` does, and then say how much memory it took."""
    sys.argv = [module, *arguments]
    try:
        runpy.run_module(module, run_name="__main__")
    except SystemExit as stop:
        if stop.code:
            raise
    return {"peak_mb": peak_mb()}


if __name__ == "__main__":
    figures = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    if figures is not None:  # Under MPI, only rank 0 returns any.
        print(json.dumps(figures))
