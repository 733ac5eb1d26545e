"""A search, fully defined: the data, the settings, and the signal model with its region and grids."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError, InputWarning
from nbdask.inference.targeted import par_template
from nbdask.io import intervals
from nbdask.io.open_data.source import fetch_bands
from nbdask.io.open_data.valid_band import warn_of_uncalibrated
from nbdask.io.sources.band import Band
from nbdask.io.sources.data import Data
from nbdask.model import ModelSettings, SignalModel
from nbdask.models.table import make_model
from nbdask.report.timing import cost_text, loss_text
from nbdask.search.bank import TimingBank, make_lattice
from nbdask.search.extrapolation import Extrapolation, TimingStatus
from nbdask.search.layout import Layout, refuse_oversized
from nbdask.search.maxima import with_maxima
from nbdask.search.region import held_by, own_data, requested_band
from nbdask.search.rotation_band import RotationBand, check_holds
from nbdask.search.settings import INFERENCE_ONLY
from nbdask.search.third_spindown import warn_of_third_spindown
from nbdask.search.timing_loss import REPORTED_LOSS, TimingLoss, timing_loss
from nbdask.timing.offsets import value_of
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.probes import Probes
from nbdask.timing.pulsar import Pulsar


@dataclass(frozen=True, eq=False)
class Problem:
    data: Data
    settings: ModelSettings
    model: SignalModel
    #: With ``--dual-harmonic``.
    rotation: RotationBand | None = None
    #: The segments between glitches, if they are searched in its place.
    parts: tuple["Problem", ...] = ()

    @classmethod
    def of(cls, given: Data, data: Data, settings: ModelSettings, model: SignalModel) -> "Problem":
        """``data`` are the search's own part of those that were ``given``."""
        if not settings.dual_harmonic:
            return cls(data, settings, model)
        return cls(data, settings, model, RotationBand.of(given, data, model.band.phase_model, settings))

    @property
    def band(self) -> Band:
        return self.model.band

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return self.model.layouts

    @property
    def bands(self) -> list[Band]:
        """Every band that is read."""
        return [self.band, self.rotation.band] if self.rotation else [self.band]

    @property
    def all_data(self) -> Data:
        """The data of all the `bands`."""
        if self.rotation is None or self.rotation.data.sources == self.data.sources:
            return self.data
        return self.data.join(self.rotation.data)

    @cached_property
    def times(self) -> Floats:
        """The rows of GPS start and end in which any detector has data."""
        return intervals.union(map(self.data.listed_segments, self.data.detectors))

    @cached_property
    def timing_loss(self) -> TimingLoss:
        if self.parts:
            return max(each.timing_loss for each in self.parts)
        if self.settings.targeted:
            return self.targeted_loss
        return timing_loss(self.band, self.model.coherent_segments(self.times), self.times)

    @cached_property
    def targeted_loss(self) -> TimingLoss:
        """That of the par file's own template, which absorbs nothing."""
        if self.parts:
            return max(each.targeted_loss for each in self.parts)
        model, whole = self.band.phase_model, self.times[[0, -1], [0, 1]][None]
        frequency = self.settings.harmonic * model.frequency
        return timing_loss(Band(model, frequency, frequency), whole, self.times)

    def timing_summary(self) -> dict[str, Any]:
        """The keys that describe the timing in a result and in a plan."""
        pulsar, region = self.band.phase_model.pulsar, self.band.timing
        ranges = dict(zip(region.keys, region.ranges, strict=True)) if region else {}
        return {
            "timing_status": self.timing_status,
            **self.timing_loss.to_json(),
            "timing_ranges": {
                key: [float(value_of(pulsar, key)) + each for each in ends]
                for key, ends in ranges.items()
                if any(ends)
            },
        }

    def warn_of_timing(self) -> None:
        if text := loss_text(self.timing_loss.fraction, self.timing_loss.keys, self.settings.to_json()):
            message = f"A signal could be missed, and a limit may be too low: {text}."
            warnings.warn(message, InputWarning, stacklevel=2)

    def warn_of_targeted_timing(self) -> None:
        """No option mends this loss. It is not told if the whole search has had the other warning."""
        if self.timing_loss.fraction > REPORTED_LOSS:
            return
        loss = self.targeted_loss
        if text := cost_text(loss.fraction, loss.keys):
            message = f"The targeted result may not apply to the star: {text}. Use the search's own result."
            warnings.warn(message, InputWarning, stacklevel=2)

    @property
    def timing_status(self) -> TimingStatus:
        ends, settings = (self.data.start, self.data.end), self.settings
        extrapolation = Extrapolation(
            self.band, *ends, settings.targeted, self.timing_loss.fraction, settings.timing_errors
        )
        return extrapolation.status(self.layouts)

    @property
    def must_split(self) -> bool:
        """Whether the data hold a glitch across which the phase is not known, and can be split there."""
        try:
            self.model.check_split()
        except InputError:
            return False
        epochs = self.band.phase_model.pulsar.errors.untimed_glitches
        return any(self.data.start < gps < self.data.end for gps in epochs)

    def identity(self) -> dict[str, Any]:
        """All that decides the numbers, as JSON. A search resumes only if none of it has changed."""
        settings = {key: each for key, each in self.settings.to_json().items() if key not in INFERENCE_ONLY}
        # The errors set the ranges of --timing-errors, and those of glitches set a transient's onsets.
        pulsar = self.band.phase_model.pulsar
        own = pulsar.errors
        used = [*own.spin, *own.orbit, *own.rates, *own.keys] if self.settings.timing_errors else []
        errors = "".join(map(repr, used or [each for each in own.keys if each[0].startswith("GLEP")]))
        return {
            **settings,
            **{key: True for key in ("targeted", "scalar") if getattr(self.settings, key)},
            "source": hashlib.sha256((pulsar.text + errors).encode()).hexdigest(),
            **({"timing_solutions": len(bank)} if (bank := self.layouts[0].grid.bank) else {}),
            "data": self.data.fingerprint,
            "span": [float(self.data.start), float(self.data.end)],
            "chunks": [[each.slice_bins, *each.chunk_sizes.values()] for each in self.layouts],
        }


def define_problem(given: Data, pulsar: Pulsar, settings: ModelSettings) -> Problem:
    try:
        data = own_data(given, pulsar, settings)
        if settings.dual_harmonic:
            check_holds(data, PhaseModel(pulsar, (data.start + data.end) / 2), 2)
        model = define_model(pulsar, settings, data.start, data.end, data)
        refuse_oversized(model.layouts)
    except (OverflowError, ZeroDivisionError) as error:
        raise InputError(
            "This search has too many templates to count. Check --frequency, --spindown and --mismatch."
        ) from error
    return Problem.of(given, data, settings, model)


def _check_targeted(band: Band, settings: ModelSettings) -> None:
    """Refuse a search that is asked for a targeted result, and cannot give one."""
    if (settings.targeted or settings.dual_harmonic) and par_template(band, settings.harmonic) is None:
        raise InputError(
            f"{'--targeted' if settings.targeted else '--dual-harmonic'} is for a signal that follows a par "
            "file. Give one, and ranges that hold its own frequency and spin-down."
        )


def define_model(
    pulsar: Pulsar,
    settings: ModelSettings,
    start: float,
    end: float,
    data: Data | None = None,
    *,
    segments: Floats | None = None,
) -> SignalModel:
    """The search of data from GPS ``start`` to ``end``, referred to their middle.

    ``segments`` are the times at which any detector has data. The default is those of ``data``, or no gaps.
    """
    span = float(end - start)
    band = requested_band(PhaseModel(pulsar, float(start + end) / 2), settings, span, data)
    _check_targeted(band, settings)
    if data:
        warn_of_uncalibrated(data, band)
    if pulsar.distance_note and settings.distance is None:
        warnings.warn(
            f"In {pulsar.name}'s par file, {pulsar.distance_note}. For an ellipticity and a spin-down limit, "
            "give --distance KPC.",
            InputWarning,
            stacklevel=2,
        )
    if segments is None:
        segments = intervals.union(
            map(data.listed_segments, data.detectors) if data else [np.array([[start, end]])]
        )
    pulsar.check_covers(segments)
    model = complete_model(
        lambda each: make_model(settings, each, span, segments), band, settings, segments, data
    )
    warn_of_third_spindown(model.band, model.coherent_segments(segments))
    Extrapolation(model.band, start, end, settings.targeted, 0.0, settings.timing_errors).warn(model.layouts)
    return model


def complete_model(
    define: Callable[[Band], SignalModel],
    band: Band,
    settings: ModelSettings,
    times: Floats,
    data: Data | None,
) -> SignalModel:
    """The model that ``define`` gives for the band, with any bank of timing solutions, and what it keeps."""
    model = _across_bank(define, band, settings, times, data) if band.timing else define(band)
    return replace(model, layouts=with_maxima(model.layouts, settings, model.columns))


def _across_bank(
    define: Callable[[Band], SignalModel],
    band: Band,
    settings: ModelSettings,
    times: Floats,
    data: Data | None,
) -> SignalModel:
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        probes = Probes.within(band.phase_model, define(band).coherent_segments(times), times)
    bank = TimingBank.of(make_lattice(band, probes, settings.mismatch))
    wider = bank.lattice.widened(band)
    if data:
        band, (low, high) = held_by(data, band, settings, wider), data.held_range(wider)
        wider = bank.lattice.widened(band)
        wider = replace(wider, low=max(wider.low, low), high=min(wider.high, high))
    return define(wider).with_bank(bank, band, settings)


def with_downloads(problem: Problem, workers: int | None = None) -> Problem:
    """The search defined again, because only the files themselves say which of their times are usable."""
    if not (given := problem.all_data).needs_download:
        return problem
    (data,) = fetch_bands([(given, problem.bands)], workers)
    return define_problem(data, problem.band.phase_model.pulsar, problem.settings)
