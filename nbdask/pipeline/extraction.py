"""`extract`: the bands of many sources, cut out of wide-band data in one pass."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from nbdask.cluster.notices import progress_bar
from nbdask.cluster.schedulers import SchedulerChoice, open_scheduler
from nbdask.errors import InputError
from nbdask.io.bands.filling import Target, warn_of_left_out, with_margin
from nbdask.io.location import Location
from nbdask.io.open_data.source import fetch_bands
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.io.wideband.extraction import extraction_tasks
from nbdask.search.region import is_directed, requested_band
from nbdask.search.settings import Settings
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

#: The settings of a search that decide its band.
BAND_SETTINGS = (
    "band",
    "delta",
    "frequency",
    "spindown",
    "second_spindown",
    "harmonic",
    "r_mode",
    "age",
    "braking_index",
    "dual_harmonic",
    "reference_gps",
    "timing_errors",
    "vary",
)


@dataclass(frozen=True)
class Extracted:
    """A band store that `extract` made.

    Attributes
    ----------
    source : str
        The name of the pulsar.
    path : str
        The store's path or URL, for `nbdask.open_data`.
    frequency_range : tuple of float
        The lowest and the highest signal frequency that can be searched in it, in Hz.
    pieces, reused : int
        The number of pieces in the store, and how many of them an earlier run wrote.
    left_out : tuple of str
        For each file that was left out, the reason.
    """

    source: str
    path: str
    frequency_range: tuple[float, float]
    pieces: int
    reused: int
    left_out: tuple[str, ...]


def extract(
    data: Data,
    sources: Pulsar | Iterable[Pulsar | tuple[Pulsar, dict[str, Any]]],
    out: str | os.PathLike[str],
    *,
    scheduler: SchedulerChoice = None,
    workers: int | None = None,
    progress: bool = False,
    **settings: Any,
) -> list[Extracted]:
    """Write a band store for each source, reading wide-band data once for all of them.

    Each store holds what ``Search(data, pulsar, **settings)`` needs, and 0.05 Hz more on each side. Stores
    that an interrupted run began are completed.

    Parameters
    ----------
    data : Data
        The data to extract the bands from.
    sources : Pulsar, or iterable of Pulsar or (Pulsar, dict)
        The pulsars. In a pair, the dictionary holds settings that replace ``settings`` for that pulsar.
    out : path or URL
        The folder for the stores.
    scheduler : str, path, Dask cluster or distributed.Client, optional
        Where the tasks run, as for `open_scheduler`. Default: Dask's current scheduler.
    workers : int, optional
        The largest number of cores to use. Default: no limit.
    progress : bool, default False
        Show a progress bar on standard error.
    **settings
        The settings of `nbdask.Search` that decide the band: ``band`` (Hz), ``delta``, ``frequency`` (Hz),
        ``spindown`` (Hz/s), ``second_spindown`` (Hz/s²), ``harmonic``, ``r_mode``, ``age`` and
        ``braking_index``. They have the same defaults.
        ``dual_harmonic`` adds a store at the rotation frequency, whose name ends in ``_1f``.

    Returns
    -------
    list of Extracted
        One for each source, in the order of ``sources``. With ``dual_harmonic``, its store at the rotation
        frequency follows it.
    """
    given = [sources] if isinstance(sources, Pulsar) else list(sources)
    pairs = [(each, {}) if isinstance(each, Pulsar) else each for each in given]
    if not pairs:
        raise InputError("there is no source to extract a band for. Give --par, or --ra and --dec.")
    wanted = [
        (pulsar, each) for pulsar, own in pairs for each in Settings(**(settings | own)).at_each_harmonic
    ]
    bands = [source_band(data, pulsar, own) for pulsar, own in wanted]
    if data.needs_download:
        (data,) = fetch_bands([(data, bands)], workers)
        # The files' quality flags may have moved the start and the end of the data.
        bands = [source_band(data, pulsar, own) for pulsar, own in wanted]
    added = {band for band, (_, before) in zip(bands[1:], wanted, strict=False) if before.dual_harmonic}
    results = extract_bands(
        data, _store_names(bands, added), Location.of(out).url, scheduler, workers, progress
    )
    warn_of_left_out(message for each in results.values() for message in each.left_out)
    return [results[band] for band in bands]


def extract_bands(
    data: Data,
    names: dict[Band, str],
    folder: str,
    scheduler: SchedulerChoice = None,
    workers: int | None = None,
    progress: bool = False,
) -> dict[Band, Extracted]:
    """Write each band to the store of its name in ``folder``. The data must need no more downloads."""
    targets = {
        band: Target.claim(f"{folder}/{name}.zarr", with_margin(band), data.fingerprint, _provenance(band))
        for band, name in names.items()
    }
    if tasks := extraction_tasks(data, list(targets.values())):
        with open_scheduler(scheduler, workers) as running:
            running.show_dashboard(progress)
            with (
                running.admit(folder, data),
                progress_bar("Extracting", "pieces", len(tasks), progress) as bar,
            ):
                running.run(tasks, lambda *_: bar.update())  # type: ignore[arg-type]
    return {band: _finish(target, band) for band, target in targets.items()}


def source_band(data: Data, pulsar: Pulsar, settings: Settings) -> Band:
    try:
        phase_model = PhaseModel(pulsar, (data.start + data.end) / 2)
        return requested_band(phase_model, settings, data.end - data.start, data)
    except InputError as error:
        raise InputError(f"{pulsar.name}: {error}") from error


def name_by_content(band: Band) -> str:
    """A name for the band's store that no other band has, whichever others are extracted."""
    return f"{plain_name(band)}_{hashlib.sha256(repr(_provenance(band)).encode()).hexdigest()[:8]}"


def _store_names(bands: list[Band], added: set[Band]) -> dict[Band, str]:
    """Return names that differ even if case is ignored. ``--dual-harmonic`` has ``added`` some bands."""
    names = {band: plain_name(band) + "_1f" * (band in added) for band in bands}
    counts = Counter(name.lower() for name in names.values())
    return {band: name_by_content(band) if counts[name.lower()] > 1 else name for band, name in names.items()}


def plain_name(band: Band) -> str:
    """A name that is safe in any file system."""
    name = re.sub(r"[^A-Za-z0-9+-]+", "_", band.phase_model.pulsar.name).lstrip("_-")[:80] or "source"
    return f"{name}_{band.low:g}-{band.high:g}Hz" if is_directed(band.phase_model) else name


def _provenance(band: Band) -> dict[str, Any]:
    """How a store was made. The numbers are rounded, so that a run can be resumed on another machine."""

    def rounded(values: Iterable[float]) -> list[float]:
        return [float(f"{value:.10g}") for value in values]

    timing = band.timing
    return {
        "made_by": "extract",
        "source": band.phase_model.pulsar.name,
        "par": band.phase_model.pulsar.text,
        "reference_gps": band.phase_model.reference_gps,
        "frequency_range": rounded([band.low, band.high]),
        "lambda_offsets": rounded(band.lambda_offsets),
        "mu_offsets": rounded(band.mu_offsets),
        **(
            {"timing_offsets": dict(zip(timing.keys, map(rounded, timing.ranges), strict=True))}
            if timing
            else {}
        ),
    }


def _finish(target: Target, band: Band) -> Extracted:
    stored = Data((target.finish(),))
    if not stored.coverage:
        reason = next(iter(target.left_out), "Check that the data are not all gaps or zeros.")
        raise InputError(f"{target.url}: no usable samples are left. {reason}")
    held, left_out = stored.held_range(band), tuple(target.left_out)
    return Extracted(
        band.phase_model.pulsar.name, target.url, held, len(target.pieces), target.reused, left_out
    )
