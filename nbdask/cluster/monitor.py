"""A scan's progress, as a bar on standard error and on the dashboard if there is one."""

from dataclasses import dataclass
from typing import Any

from nbdask.arrays import Floats
from nbdask.cluster.board import Board


@dataclass(frozen=True)
class Monitor:
    bar: Any
    board: Board | None

    @property
    def preview(self) -> Any:
        """The function with which a worker reduces a chunk for the dashboard, or None if none is wanted."""
        # A search that has no chunk left ends too soon for its map to be worth reading back.
        return self.board.canvas.preview if self.board and self.board.is_unfinished else None

    def note_chunk(self, result: tuple[int, Any]) -> None:
        """``result`` is the number of new templates, and the preview if there is one."""
        self.bar.update(result[0])
        if self.board and result[1]:
            self.board.note_chunk(result[1], result[0])

    def note_noise(self, slice_number: int, scales: Floats) -> None:
        if self.board:
            self.board.note_noise(slice_number, scales)
