"""One grid in ``search.zarr``: its chunks, and which of them are finished.

A chunk is one file in each of the `fields`, and a marker in ``progress/finished`` that is written last. The
marker is a digest of the search, the chunk's index and the checksums of its files. So a chunk counts as
unfinished if one of its files is missing, truncated, corrupt, misplaced or from another search.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.delayed import delayed
from zarr.storage import MemoryStore

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.io.location import Location
from nbdask.io.zarr_metadata import METADATA, group_attributes
from nbdask.search.graph import whole
from nbdask.search.labels import Field, fields, label
from nbdask.search.layout import ChunkIndex, Layout
from nbdask.search.resampling import Chunk
from nbdask.store.chunk_files import CODECS, chunk_file, chunk_key, file_bytes, read_chunk, verified_checksum

MARKS, _SCALES = "progress/finished", "noise_scales"
_COORDINATE_CHUNK = 2**20
#: The number of finished chunks that one task verifies.
_CHECKED_TOGETHER = 16
#: The metadata of the group ``progress`` hold only the token.
_MAX_PROGRESS_BYTES = 10_000


@dataclass(frozen=True)
class GridStore:
    """One grid's group in the store."""

    location: Location
    #: A digest of everything that decides the results.
    token: str
    layout: Layout
    #: The statistic's name.
    statistic: str

    def unfinished(self) -> list[ChunkIndex]:
        """Return the chunks to search. Those with a marker are verified, on Dask's current scheduler."""
        found, indices = (self.location / MARKS).sizes(), list(self.layout.chunk_indices())
        marked = [index for index in indices if chunk_key("", index)[1:] in found]
        store = whole(self, "store")
        check = delayed(GridStore._intact, name="check-finished-chunks")
        starts = range(0, len(marked), _CHECKED_TOGETHER)
        checks = [check(store, np.array(marked[start : start + _CHECKED_TOGETHER])) for start in starts]
        finished = {index for intact in dask.compute(*checks) for index in intact}
        return [index for index in indices if index not in finished]

    def read_peaks(self, index: ChunkIndex) -> Chunk:
        """Read the peaks of a finished chunk."""
        peaks = fields(replace(self.layout, keep_grid=False))
        blocks = {each.name: _read_block(self.location, self._stored(each), index) for each in peaks}
        return self.layout.chunk_type(
            statistic=None, **{name: np.atleast_3d(each) for name, each in blocks.items()}
        )

    def write(self, chunk: Chunk, index: ChunkIndex) -> None:
        """Store a chunk, and only then mark it as finished."""
        self.confirm()
        checksums = []
        for field in fields(self.layout):
            pieces = chunk_file(getattr(chunk, field.name), field.chunks)
            self.location.write(self._key(field.name, index), *pieces)
            checksums.append(pieces[-1])
        self.location.write(chunk_key(MARKS, index), self._mark(index, checksums))

    def write_noise_scales(self, scales: Floats) -> None:
        self.confirm()
        self.location.write(chunk_key(_SCALES, (0, 0)), *chunk_file(scales.astype(float), scales.shape))

    def exists(self) -> bool:
        """Return whether the store at this location was made for exactly this search."""
        content = self.location.read(f"progress/{METADATA}", _MAX_PROGRESS_BYTES) or b""
        return group_attributes(content) == {"token": self.token}

    def confirm(self) -> None:
        """Raise `InputError` if the store is not there. A worker may see another disk, or outlive its run."""
        if not self.exists():
            raise InputError(
                f"{self.location.url}: a worker does not find this search's store there. It was removed or "
                "replaced, or the worker cannot see this disk. Give a shared folder or a URL as --out."
            )

    def open(self, *, peaks_only: bool = False) -> xr.Dataset:
        """Open the finished grid lazily. Reading a chunk that has since been damaged raises `InputError`.

        ``peaks_only`` omits the full grid and its frequency axis, which may be long.
        """
        layout = replace(self.layout, keep_grid=False) if peaks_only else self.layout
        arrays = {field.name: self._lazy(field) for field in self._arrays(layout)}
        return label(layout, self.statistic, arrays).to_dataset()

    def read_noise_scales(self) -> Floats:
        return _read_block(self.location, self._arrays(self.layout)[-1], (0, 0))

    def full_bytes(self) -> int:
        """Return the size of the finished group, with 4 kB of overhead for each file."""
        layout, axis = self.layout, self.layout.grid.frequency
        chunk = sum(file_bytes(field.dtype, field.chunks) + 4096 for field in fields(layout)) + 4096
        coordinates = layout.keep_grid * axis.count + layout.sub_bands + layout.grid.columns.count
        return math.prod(layout.chunk_counts) * chunk + 8 * coordinates

    def describe(self, store: MemoryStore, group: str) -> None:
        """Write the grid's metadata and coordinates, but none of its chunks, to a group of ``store``."""
        stored = {field.name: field for field in self._arrays(self.layout)}
        empty = {name: da.empty(each.shape, dtype=each.dtype, chunks=-1) for name, each in stored.items()}
        blank = label(self.layout, self.statistic, empty).to_dataset()
        # A chunk that was never written reads as NaN.
        encoding = {
            name: {**CODECS, "chunks": each.chunks, "fill_value": np.nan} for name, each in stored.items()
        }
        for name, coordinate in blank.coords.items():
            even = tuple(math.ceil(size / math.ceil(size / _COORDINATE_CHUNK)) for size in coordinate.shape)
            encoding[str(name)] = {**CODECS, "chunks": even}
        blank.to_zarr(
            store, group=group, mode="a", encoding=encoding, compute=False, consolidated=False, zarr_format=3
        )
        progress = zarr.create_group(
            store, path=f"{group}/progress", attributes={"token": self.token}, zarr_format=3
        )
        progress.create_array(
            "finished",
            shape=self.layout.chunk_counts,
            dimension_names=("row", "column", "layer"),
            dtype="uint64",
            chunks=(1, 1, 1),
            **CODECS,
        )

    def _key(self, name: str, index: Sequence[int]) -> str:
        """Return the key of a chunk's file. The μ axis is dropped if it has one value."""
        return chunk_key(name, index if self.layout.chunk_counts[2] > 1 else index[:2])

    def _mark(self, index: ChunkIndex, checksums: Sequence[bytes]) -> bytes:
        digest = hashlib.sha256(chunk_key(self.token, index).encode() + b"".join(checksums)).digest()
        return b"".join(chunk_file(np.frombuffer(digest, "<u8", 1), (1,)))

    def _intact(self, indices: np.ndarray) -> list[ChunkIndex]:
        """Return those of the chunks whose files match their marker."""
        intact = []
        for index in map(tuple, indices.tolist()):
            checksums = [
                verified_checksum(
                    self.location, self._key(field.name, index), file_bytes(field.dtype, field.chunks)
                )
                for field in fields(self.layout)
            ]
            mark = self._mark(index, [each or b"" for each in checksums])
            if self.location.read(chunk_key(MARKS, index), len(mark)) == mark:
                intact.append(index)
        return intact

    def _arrays(self, layout: Layout) -> list[Field]:
        """Return all the stored arrays except the coordinates. The noise scales are last."""
        shape = (layout.slice_count, layout.noise_terms)
        return [*map(self._stored, fields(layout)), Field(_SCALES, "f8", shape, shape)]

    def _stored(self, field: Field) -> Field:
        """Return the field as it is stored: without its μ axis, if that has one value."""
        return field if field.shape[2] > 1 else replace(field, shape=field.shape[:2], chunks=field.chunks[:2])

    def _lazy(self, field: Field) -> da.Array:
        """Return a stored array as blocks, which Dask can fuse with the operations that follow."""
        return da.map_blocks(
            partial(_read_block, self.location, field),
            name=f"read-{field.name}-{dask.base.tokenize(self.location.url, self.token)}",
            chunks=field.chunk_sizes,
            meta=np.empty((0,) * len(field.shape), field.dtype),
        )


def _read_block(location: Location, field: Field, block_id: Sequence[int] = ()) -> np.ndarray:
    """Read one chunk of a field, without its padding."""
    key = chunk_key(field.name, index := block_id[: len(field.shape)])
    values = read_chunk(location, key, field.dtype, field.chunks)
    if values is None:
        raise InputError(
            f"{location.url}: {key} is missing, cut or corrupt. Run the same search again to repair it."
        )
    return values[tuple(map(slice, np.subtract(field.shape, np.multiply(index, field.chunks))))].copy()
