"""What a format must provide to be searched."""

from dataclasses import dataclass
from typing import Protocol

from nbdask.arrays import Floats
from nbdask.data.band import Band
from nbdask.data.heterodyne import Heterodyne
from nbdask.data.series import Series


@dataclass(frozen=True, eq=False)
class Coverage:
    """The times and frequencies that a source holds for one detector."""

    detector: str
    #: Sorted, disjoint rows of GPS start and end.
    segments: Floats
    #: Signals within ``half_band`` hertz of the heterodyne's frequency can be searched.
    heterodyne: Heterodyne
    half_band: float


class Source(Protocol):
    """Files of one format, opened but not necessarily read. A source travels to the workers."""

    @property
    def coverage(self) -> tuple[Coverage, ...]: ...

    @property
    def fingerprint(self) -> str:
        """A digest that changes when the content does, and not when a file is only moved or copied."""

    def read(self, band: Band) -> list[Series]:
        """Series that hold ``band``, and not much more, whenever the source does."""
