"""The result of a command: what to print, and the exit status."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Outcome:
    #: Printed with ``--json``.
    data: dict[str, Any]
    #: Printed otherwise.
    text: str
    status: int = 0
