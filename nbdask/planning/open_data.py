"""A plan for open data that are not downloaded yet, from the list of files and a few of the files."""

import numpy as np

from nbdask.errors import InputError
from nbdask.io.bands.filling import with_margin
from nbdask.io.noise_curve import noise_curves
from nbdask.io.open_data.fetching import Work, fetch
from nbdask.io.open_data.selection import PieceRecipe, Portion, Selection
from nbdask.io.open_data.source import OpenData, fetch_bands
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.io.sources.joining import count_once
from nbdask.io.sources.series import Series
from nbdask.io.wideband.narrowing import Tuning
from nbdask.planning.schedule import Schedule
from nbdask.preprocess.cleaning import weigh

#: Of each detector in each run. The first and the last file fix the span, and so the grid.
SAMPLED_FILES = 3


def preview(data: Data, band: Band, workers: int | None) -> tuple[Data, Schedule | None, dict[str, int]]:
    """Return the data, the schedule to plan for if the band is not all here, and what is left to download."""
    if not (size := _download_size(data, band))["files"] and not size["kept_bytes"]:
        return fetch_bands([(data, [band])], workers)[0], None, size
    known, schedule = _sample_files(data, band, workers)
    return known, schedule, _download_size(data, band)


def _download_size(data: Data, band: Band) -> dict[str, int]:
    wide = with_margin(band)
    sources = (each.for_bands([wide]) for each in data.sources if isinstance(each, OpenData))
    return Work(each for source in sources for each in source.tunings(wide)).size()


def _sample_files(data: Data, band: Band, workers: int | None) -> tuple[Data, Schedule]:
    """Download a few files. Returns the data with the times now known, and a schedule with the files' noise.

    The files' channels stay in the cache, so the search does not download them again.
    """
    wide, sources, series = with_margin(band), [], list[Series]()
    for source in data.sources:
        if isinstance(source, OpenData):
            source = source.for_bands([wide])
            chosen = [(own, tuning, each) for own, tuning in source.tunings(wide) for each in _spread(own)]
            left_out = fetch(source.host, lambda chosen=chosen: _work(chosen), workers)  # type: ignore[misc]
            usable = (each for each in chosen if each[2].file.url not in left_out)
            series += [piece for each in usable for piece in _series(*each) if len(piece.gps)]
            source = source.fetched(left_out)
        else:
            series += source.read(band)
        sources.append(source)
    known = Data(tuple(sources), data.cuts)
    if not known.coverage:
        raise InputError(
            "no time of the open data passes the quality flags. Choose other times, or --quality."
        )
    noise = _noise(series, band)
    segments = {name: known.segments(name) for name in known.detectors}
    levels = (
        noise_curves({name: noise[name] for name in segments}, list(segments))
        if segments.keys() <= noise.keys()
        else None
    )
    return known, Schedule(segments, 1.0, levels)


def _spread(selection: Selection) -> list[Portion]:
    numbers = np.unique(np.linspace(0, len(selection.portions) - 1, SAMPLED_FILES).round().astype(int))
    return [selection.portions[number] for number in numbers]


def _is_kept(selection: Selection, tuning: Tuning, portion: Portion) -> bool:
    return not any(portion in piece.portions for piece in selection.missing(tuning))


def _work(chosen: list[tuple[Selection, Tuning, Portion]]) -> Work:
    work = Work()
    for selection, tuning, portion in chosen:
        work.add(selection, portion, set() if _is_kept(selection, tuning, portion) else {tuning.channel})
    return work


def _series(selection: Selection, tuning: Tuning, portion: Portion) -> list[Series]:
    """The band during one file."""
    pieces, spans = [each for each in selection.pieces if portion in each.portions], np.array(portion.spans)
    if _is_kept(selection, tuning, portion):
        return [each.read(tuning).within(spans) for each in pieces]
    alone = (PieceRecipe(each.folder, each.grid, each.number, (portion,)) for each in pieces)
    return [series for each in alone for series in each.make([tuning])]


def _noise(series: list[Series], band: Band) -> dict[str, float]:
    """For each detector with samples, the stationary √Sₙ that gives the same sensitivity as they do."""
    seconds, inverse = dict[str, float](), dict[str, float]()
    for each in count_once(series):
        weighted = weigh(each, band)
        seconds[each.detector] = seconds.get(each.detector, 0.0) + each.step * len(weighted.variance)
        # A sample's variance is Sₙ/(2·step), so this is ∫ dt/Sₙ.
        inverse[each.detector] = inverse.get(each.detector, 0.0) + float(np.sum(0.5 / weighted.variance))
    return {name: (seconds[name] / inverse[name]) ** 0.5 for name in seconds if inverse[name]}
