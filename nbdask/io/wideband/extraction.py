"""The tasks that copy bands out of data of any format."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed

from nbdask.io import intervals
from nbdask.io.bands.filling import Target, as_task, piece_name, save_piece
from nbdask.io.segments import TimeCuts
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.io.sources.series import Series
from nbdask.io.sources.source import Source
from nbdask.io.wideband.spectra import Bins, SpectraSource, Transforms
from nbdask.io.wideband.strain_source import StrainSource

_SAMPLES_PER_PIECE = 2**21
_Reader = Callable[[], list[Series]]


def extraction_tasks(data: Data, targets: Sequence[Target]) -> list[Delayed]:
    """The tasks that write whatever the stores still lack."""
    tasks = []
    times = [data.segments(detector).tolist() for detector in data.detectors]
    for source in data.sources:
        if isinstance(source, StrainSource):
            tasks += source.tasks(targets)
            continue
        for target in targets:
            for number, (detector, gps, read) in enumerate(_readers(source, target.band)):
                if target.lacks(name := piece_name(detector, gps, source.fingerprint, number, times)):
                    key = f"copy-band-{tokenize(target.url, name)}"
                    tasks.append(as_task(key, partial(_copy, read, data.cuts, target.url, name)))
    return tasks


def _readers(source: Source, band: Band) -> Iterator[tuple[str, float, _Reader]]:
    """For each piece: its detector, its start, and how to read it."""
    if not isinstance(source, SpectraSource):
        yield "series", 0.0, partial(source.read, band)
        return
    for transforms in source.sets:
        if bins := transforms.choose_bins(band):
            gps, height = transforms.catalogue.gps, max(1, _SAMPLES_PER_PIECE // bins.count)
            for first in range(0, len(gps), height):
                part = slice(first, first + height)
                yield transforms.catalogue.kind.detector, gps[first], partial(_read, transforms, bins, part)


def _read(transforms: Transforms, bins: Bins, part: slice) -> list[Series]:
    return [transforms.series(bins, part)]


def _copy(read: _Reader, cuts: TimeCuts, url: str, name: str) -> None:
    def allowed(series: Series) -> np.ndarray:
        return intervals.contains(cuts.allowed(series.detector), series.gps, series.step)

    save_piece(url, name, [series.select(allowed(series)) for series in read()])
