"""The user's `petsc_options`, and the record of which of them PETSc has used."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from dolfinx_grr.errors import InputError

# The statements read these two themselves, to choose a method and to share the iterations out among its solves.
_READ_BY_STATEMENTS = frozenset({"tao_type", "tao_max_it"})


@dataclass
class _Usage:
    """Whether any TAO has run, and the names that it looked up."""

    solved: bool = False
    names: set[str] = field(default_factory=set)


class PetscOptions(Mapping[str, Any]):
    """A read-only mapping of options that records which were used, over all the solves that it is given to."""

    def __init__(self, values: Mapping[str, Any], usage: _Usage | None = None) -> None:
        self._values, self._usage = dict(values), usage or _Usage()

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def without(self, *names: str) -> "PetscOptions":
        """The other options. They write to the same record, which a copy into a `dict` would not."""
        return PetscOptions({name: value for name, value in self.items() if name not in names}, self._usage)

    def record(self, comm: MPI.Comm, used: Iterable[str]) -> None:
        """Add, in place, what one solve has used on any rank. Collective."""
        self._usage.solved = True
        self._usage.names.update(*comm.allgather(set(used)))

    def notes(self) -> tuple[str, ...]:
        """A sentence for each option that no solve has used so far. The same on all ranks, without communication."""
        cause = "it is misspelt, or belongs to another method" if self._usage.solved else "no TAO solve was needed"
        unused = sorted(self.keys() - self._usage.names - _READ_BY_STATEMENTS)
        return tuple(f"PETSc did not use the option {name}: {cause}" for name in unused)


def as_options(given: Mapping[str, Any] | None) -> PetscOptions:
    """Check the user's `petsc_options`, whose names may have PETSc's leading dash. A `PetscOptions` stays itself."""
    if isinstance(given, PetscOptions):
        return given
    if not isinstance(given or {}, Mapping):
        raise InputError(f"petsc_options must be a dictionary, not {given!r}")
    values = {str(name).lstrip("-"): value for name, value in (given or {}).items()}
    for name in values:
        if name.split() != [name]:
            raise InputError(f"{name!r} in petsc_options is not the name of an option: write {{name: value}}")
    if not str(limit := values.get("tao_max_it", 0)).isdecimal():
        raise InputError(f"tao_max_it must be a whole number, not {limit!r}")
    return PetscOptions(values)
