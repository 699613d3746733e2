"""The two ways in which a call can fail."""

from typing import Any


class InputError(ValueError):
    """The input cannot be used. The message names the cause; nothing was changed."""


class RegistrationError(RuntimeError):
    """No valid map that fits was found. The mesh was not changed.

    Attributes:
        report: The `Report` of the best attempt, or None if there was none.
        map: The best `Map` found, or None. It may fold the mesh or miss the target.
    """

    def __init__(self, message: str, report: Any = None, map: Any = None) -> None:
        super().__init__(message)
        self.report = report
        self.map = map
