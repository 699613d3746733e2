"""What the very first run pays for compiling forms: a whole process on 1,000 cells, with an empty cache and again."""

import tempfile

from processes import once

COLUMNS = {"case": "Case", "method": "Method", "compilation_seconds": "Seconds of compilation"}


def run(quick):
    rows = []
    for name in ("plate",) if quick else ("plate", "ball"):
        once("trials", "mesh_arrays", name, 1000)
        for method in ("ours", "harmonic", "elastic"):
            with tempfile.TemporaryDirectory() as folder:
                arguments = "trials", "motion", name, 1000, method, 1, False
                first, again = (once(*arguments, environment={"XDG_CACHE_HOME": folder}) for _ in range(2))
            row = {"case": name, "method": method, "failed": first.get("failed") or again.get("failed")}
            if not row["failed"]:
                row |= {"first_seconds": first["process_seconds"], "again_seconds": again["process_seconds"]}
                row["compilation_seconds"] = row["first_seconds"] - row["again_seconds"]
            rows.append(row)
    return rows
