"""What a command gives back."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Outcome:
    #: Printed with ``--json``.
    data: dict[str, Any]
    #: Printed otherwise.
    text: str
    status: int = 0
