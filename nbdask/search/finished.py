"""A grid that has been searched. It is either stored, or a Dataset in memory."""

from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

from nbdask.arrays import Floats
from nbdask.search.layout import ChunkIndex
from nbdask.search.resampling import Chunk

if TYPE_CHECKING:
    import xarray as xr


@runtime_checkable
class StoredGrid(Protocol):
    """The methods of a `GridStore` that read it."""

    def open(self, *, peaks_only: bool = False) -> "xr.Dataset": ...
    def read_peaks(self, index: ChunkIndex) -> Chunk: ...
    def read_noise_scales(self) -> Floats: ...


Finished: TypeAlias = "StoredGrid | xr.Dataset"


def peaks_of(grid: Finished) -> "xr.Dataset":
    return grid.open(peaks_only=True) if isinstance(grid, StoredGrid) else grid
