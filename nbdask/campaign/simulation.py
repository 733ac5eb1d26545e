"""Simulated data for every search of a campaign, so that it can be tried before the real data are read."""

import contextlib
import os
import re
import secrets
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from toolz import groupby

from nbdask.campaign.file import Campaign, read_campaign, settings_of
from nbdask.errors import InputError, InputWarning
from nbdask.io import intervals
from nbdask.io.bands.store import check_free
from nbdask.io.named import named_pulsar
from nbdask.io.noise_curve import Noise, given_noise, noise_curves
from nbdask.io.segments import SegmentLists
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.io.sources.series import Series
from nbdask.physics.constants import DAY
from nbdask.physics.polarisation import Amplitude
from nbdask.physics.units import Instant, gps_time
from nbdask.planning.schedule import DEFAULT_DETECTORS
from nbdask.preprocess.signal import Signal, inject
from nbdask.preprocess.simulation import DEFAULT_NOISE, middle, observing_times, simulate
from nbdask.search.region import is_directed, requested_band
from nbdask.timing.phase_model import PhaseModel

_SILENCE = Amplitude(0, 0, 0, 0)


def simulate_campaign(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    detectors: str | Sequence[str] | None = None,
    start: Instant | None = None,
    days: float | None = None,
    segments: SegmentLists = None,
    duty_cycle: float = 1.0,
    noise: Noise | None = None,
    seed: int | None = None,
) -> dict[str, Any]:
    """Simulate the data of a campaign, as a band store for each source and harmonic.

    A store has white Gaussian noise at the level of the curves in its band, and the par files' signals.

    Parameters
    ----------
    path : str or path-like
        The campaign file.
    out : path or URL
        The folder for the stores. Nothing is overwritten.
    detectors : str or sequence of str, optional
        The default is those that the noise names, or else H1 and L1.
    start, days, segments : optional
        The times, as for `simulate`. The defaults are those of the file's first search.
    duty_cycle : float, default 1.0
        Below 1, random gaps are cut.
    noise : float, path or mapping, optional
        √Sₙ in 1/√Hz or the file of a curve, for all detectors or for each. The default is the file's
        ``noise``, or else 1e-23.
    seed : int, optional
        The same seed gives the same data. By default they differ on each call.

    Returns
    -------
    dict
        ``out``, the ``seed``, and a description of each of the ``stores``.
    """
    campaign, seed = read_campaign(path), secrets.randbelow(2**31) if seed is None else seed
    if seed < 0:
        raise InputError(f"--seed {seed} is negative. Give a whole number from 0 up.")
    named = noise if isinstance(noise, Mapping) else given_noise(campaign.noise, ())
    names = [detectors] if isinstance(detectors, str) else list(detectors or named or DEFAULT_DETECTORS)
    if noise is None:
        levels = given_noise(campaign.noise or [str(DEFAULT_NOISE)], names)
        noise = {name: levels[name] for name in names if name in levels}
    curves = noise_curves(noise, names, may_be_zero=True)
    times = _times(campaign, start, days, segments)
    spans = observing_times(names, **times)
    span = float(np.ptp(intervals.union(spans.values())))
    groups = groupby(lambda each: _name(*each), _bands(campaign, middle(spans), span))
    wanted = {name: _holding(own[0][0], [band for _, band in own], span) for name, own in groups.items()}
    # Everything that can be refused is checked before anything is written.
    noises = {
        name: {detector: curve.level(signal.band(width)) for detector, curve in curves.items()}
        for name, (signal, width) in wanted.items()
    }
    for name in wanted:
        check_free(os.path.join(out, name))
    stores = []
    for name, (signal, width) in wanted.items():
        about = {"pulsar": signal.pulsar.name, "frequency": signal.frequency, "band": width}
        about |= {"h0": signal.amplitude.h0, "noise": noises[name]}
        # Each store has noise of its own, which does not depend on the other tables.
        own = {"noise": noises[name], "band": width, "seed": seed << 32 | zlib.crc32(name.encode())}
        data = simulate(signal, detectors=names, **times, duty_cycle=duty_cycle, **own)  # type: ignore[arg-type]
        others = [each for each, _ in wanted.values() if each is not signal and each.amplitude.h0]
        data = Data.from_series(_with_signals(each, others) for each in data.sources[0].series)
        made = {"made_by": "simulate", "par": signal.pulsar.text, **about, "seed": seed}
        data.save(os.path.join(out, name), made)
        stores.append({"store": name, **about})
    return {"out": os.fspath(out), "stores": stores, "seed": seed}


def _times(
    campaign: Campaign, start: Instant | None, days: float | None, segments: SegmentLists
) -> dict[str, Any]:
    own = campaign.entries[0]
    start = own.get("start") if start is None else start
    if days is None and start is not None and "end" in own:
        days = (gps_time(own["end"], "end") - gps_time(start, "start")) / DAY
    return {"start": start, "days": days, "segments": own.get("segments") if segments is None else segments}


def _bands(campaign: Campaign, reference_gps: float, span: float) -> Iterator[tuple[float | None, Band]]:
    """The harmonic and the band of each search. A directed search and an r-mode have no harmonic."""
    for options in campaign.entries:
        try:
            model = PhaseModel(named_pulsar(options), reference_gps)
            for each in settings_of(options).at_each_harmonic:
                has_harmonic = not (is_directed(model) or each.r_mode)
                yield each.harmonic if has_harmonic else None, requested_band(model, each, span)
        except InputError as error:
            warnings.warn(f"left out {error}", InputWarning, stacklevel=2)


def _with_signals(series: Series, signals: Sequence[Signal]) -> Series:
    """Where two stores overlap, a search may read either. So a store has every signal that it can hold."""
    for signal in signals:
        with contextlib.suppress(InputError):
            series = inject(series, signal)
    return series


def _name(harmonic: float | None, band: Band) -> str:
    part = f"{band.centre:.0f}Hz" if harmonic is None else f"{harmonic:.3g}f"
    return re.sub(r"[^A-Za-z0-9+-]+", "_", f"{band.phase_model.pulsar.name}_{part}") + ".zarr"


def _holding(harmonic: float | None, bands: Sequence[Band], span: float) -> tuple[Signal, float]:
    """The par file's signal, and the width around it that holds these bands with all their ranges."""
    model = bands[0].phase_model
    if harmonic is None:
        # A par file has no amplitude for such a band.
        ratio = bands[0].centre / model.frequency
        signal = Signal(model.pulsar, _SILENCE, bands[0].centre, ratio * model.spindown, model.reference_gps)
    else:
        signal = Signal.from_par(model.pulsar, model.reference_gps, harmonic)
    return signal, max(signal.width_holding(band, span) for band in bands)
