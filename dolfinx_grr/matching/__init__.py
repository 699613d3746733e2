"""Which point goes where. Plain NumPy and SciPy: nothing here needs DOLFINx or PETSc."""
