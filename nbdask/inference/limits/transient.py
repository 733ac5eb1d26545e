"""The upper limit on a transient's amplitude, against its duration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats
from nbdask.candidates.transient.selection import TransientVerdict
from nbdask.inference.limits.slices import LimitRequest
from nbdask.inference.limits.star import star_of
from nbdask.inference.limits.transient_slices import Slice, covered_onsets, crossings, limit_durations
from nbdask.inference.limits.upper_limit import Limits, Scope, UpperLimit
from nbdask.physics.emission import KILOPARSEC, spindown_limit
from nbdask.problem import Problem
from nbdask.search.graph import Scan, each_slice, on_slice, whole
from nbdask.search.settings import Settings
from nbdask.statistics.transient.ladder import Ladder
from nbdask.statistics.transient.layout import LadderGrid
from nbdask.statistics.transient.region import AROUND_GLITCH
from nbdask.timing.template import central_lambda

#: The error is the scatter between this many groups of injection points.
_GROUPS = 10
#: A signal may be loudest in a window whose duration differs from its own by up to this factor.
_NEAR_DURATIONS = 2.0
#: ∫ envelope² dt of each shape of window, in units of τ.
_ENERGIES = {"rect": 1.0, "exp": (1 - np.exp(-6)) / 2}


@dataclass(frozen=True)
class DurationLimit:
    """One row of ``by_duration``."""

    duration: float
    h0: float
    h0_error: float
    H0: float
    H0_error: float
    #: The 2F that the signals must exceed.
    loudest_statistic: float
    #: The fraction of the onsets that it holds for. It is below 1 if many signals would fall in gaps.
    onset_fraction: float
    ellipticity: float | None
    #: The amplitude of a signal that carries off all the energy of the glitch.
    glitch_h0: float | None


@dataclass(frozen=True, kw_only=True)
class TransientLimit(UpperLimit):
    """``h0`` is the greatest of the limits ``by_duration``, at ``duration``, and so holds for them all."""

    duration: float
    by_duration: tuple[DurationLimit, ...]


def transient_limits(problem: Problem, scans: Sequence[Scan], verdict: TransientVerdict) -> Delayed | None:
    """The `Limits`, lazily, or None if there is a detection or outliers reach the whole band."""
    sub_bands, settings, grid = verdict.sub_bands, problem.settings, scans[0].layout.grid
    assert isinstance(grid, LadderGrid)
    ladder, allowed = grid.ladder, ~sub_bands.near_outlier
    if verdict.detected or not allowed.any():
        return None
    # If every sub-band is contaminated, the level is the loudest event of all.
    used = clean if (clean := allowed & ~sub_bands.contaminated).any() else allowed
    durations = limit_durations(ladder.windows)
    fractions = np.array([covered_onsets(ladder.windows, each, settings.confidence)[1] for each in durations])
    durations, fractions = durations[fractions > 0], fractions[fractions > 0]
    if not len(durations):
        return None
    # Where the noise has a long tail, a signal must also be louder than that noise is at its duration.
    near = np.abs(np.log(durations[:, None] / ladder.durations)) <= np.log(_NEAR_DURATIONS)
    floor = 0.0 if verdict.loudest.vetoes else verdict.equivalent
    levels = np.max(near * verdict.peaks[used].max(axis=0), axis=1, initial=max(floor, 4.0))

    edges, priors = (
        np.r_[sub_bands.low, sub_bands.high[-1]],
        (settings.orientation_prior, settings.calibration),
    )
    slices = [each for each in each_slice(scans) if used[each[3]].any()]
    request = LimitRequest(problem.statistic, settings.confidence, problem.band, floor, len(slices), *priors)
    tasks, widths = list[Delayed](), []
    for _, own, observation, rows in slices:
        assert isinstance(own, LadderGrid)
        part = Slice(own, edges[rows.start : rows.stop + 1], ~used[rows], durations, levels)
        tasks.append(on_slice(crossings, observation, "inject-signals", part, request, rows.start))
        # A band of one frequency has no width, and must still count.
        widths.append(np.sum(np.diff(part.edges) + 1e-15, where=used[rows]))

    band, widths_of_all = problem.band, np.diff(edges) + 1e-15
    lambdas = tuple(central_lambda(band.phase_model) + each for each in band.lambda_offsets)
    excluded = sub_bands.ranges(~used), float(widths_of_all[~used].sum() / widths_of_all.sum())
    scope = Scope(settings.confidence, float(levels.max()), (band.low, band.high), lambdas, *excluded)
    question = _Question(
        ladder, settings, scope, np.c_[durations, levels, fractions], np.array(widths), len(used)
    )
    return delayed(_combine, name="set-upper-limit")(tasks, whole(question, "limit-ranges"))


def glitch_amplitudes(ladder: Ladder, distance_kpc: float | None, durations: Floats) -> list[float | None]:
    """The h₀ at which a signal of each duration carries off the energy 4π²·I·ν·Δν of the glitch.

    That is the spin-down limit of a star that loses Δν while the signal lasts (Prix, Giampanis and Messenger
    2011). Δν is the whole step of the largest glitch within a day of the onsets, its recoveries included.
    """
    star, model, windows = star_of(ladder.band, distance_kpc), ladder.band.phase_model, ladder.windows
    steps = [
        each.steps[0] + sum(recovery.step for recovery in each.recoveries)
        for each in model.pulsar.spin.glitches
        if abs(np.clip(each.epoch_gps, *windows.range_near(each.epoch_gps)) - each.epoch_gps) <= AROUND_GLITCH
    ]
    if star is None or max(steps, default=0) <= 0:
        return [None] * len(durations)
    rates = max(steps) / (_ENERGIES[windows.shape] * durations)
    return [spindown_limit(model.frequency, each, star.distance_kpc * KILOPARSEC) for each in rates]


@dataclass(frozen=True, eq=False)
class _Question:
    ladder: Ladder
    settings: Settings
    scope: Scope
    #: Rows of a duration, its level and its fraction of the onsets.
    rows: Floats
    #: The hertz that each slice's signals were drawn from.
    widths: Floats
    sub_bands: int


def _combine(parts: list[Floats], question: _Question) -> Limits | None:
    amplitudes, band = np.concatenate(parts, axis=2), question.ladder.band
    weights = np.repeat(question.widths, parts[0].shape[2])

    def limits(points: slice) -> Floats:
        some = amplitudes[:, :, points].reshape(len(amplitudes), 2, -1)
        each = np.repeat(weights[points], amplitudes.shape[3])
        return np.quantile(some, question.scope.confidence, axis=2, weights=each, method="inverted_cdf")

    values = limits(slice(None))
    # A group whose limit is infinite counts as being twice too high.
    groups = np.minimum([limits(slice(first, None, _GROUPS)) for first in range(_GROUPS)], 2 * values)
    finite = np.isfinite(values[:, 0])
    errors = np.std(groups[:, finite], axis=0, ddof=1) / np.sqrt(_GROUPS)
    star, rows = star_of(band, question.settings.distance), []
    glitch = glitch_amplitudes(question.ladder, question.settings.distance, question.rows[finite, 0])
    for (duration, level, fraction), (h0, H0), (h0_error, H0_error), glitch_h0 in zip(
        question.rows[finite].tolist(), values[finite].tolist(), errors.tolist(), glitch, strict=True
    ):
        ellipticity = star.implications(h0, band.low)["ellipticity"] if star else None
        rows.append(
            DurationLimit(duration, h0, h0_error, H0, H0_error, level, fraction, ellipticity, glitch_h0)
        )
    if not rows:
        return None
    worst = max(rows, key=lambda each: each.h0)
    implied = (
        {"distance_kpc": star.distance_kpc, **star.implications(worst.h0, band.low), "spindown_ratio": None}
        if star
        else {}
    )
    limit = TransientLimit(
        *(worst.h0, worst.h0_error, worst.H0, worst.H0_error),
        question.scope,
        amplitudes[:, 0].size,
        median_sub_band_h0=None,
        median_sub_band_H0=None,
        duration=worst.duration,
        by_duration=tuple(rows),
        **implied,
    )
    return Limits(limit, *np.full((2, question.sub_bands), np.nan))
