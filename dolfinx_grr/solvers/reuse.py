"""Set-up that a statement keeps from one target to the next."""

from collections.abc import Callable, Hashable

from dolfinx_grr.solvers.statement import Task


def reuse[T](task: Task, key: Hashable, build: Callable[[], T]) -> T:
    """The result of `build`, which is called again only when the task has another energy or table."""
    energy, table, _ = task.kept.get(key, (None, None, None))
    if energy is not task.energy or table is not task.table:
        task.kept[key] = task.energy, task.table, build()
    return task.kept[key][2]
