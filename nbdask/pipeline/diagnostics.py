"""The tasks that compute the report's diagnostics while the data are still in memory."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats
from nbdask.atoms import mean_response
from nbdask.followup.records import SubBands, Verdict
from nbdask.inference.limits.upper_limit import Limits
from nbdask.model import SignalModel
from nbdask.pipeline.provenance import run_provenance
from nbdask.report.pooling import timing_map
from nbdask.search.filtered import Filtered
from nbdask.search.graph import Scan, each_slice, on_slice, slice_holding
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.parameters import template_of
from nbdask.store.evidence import NoiseInFrequency, NoiseInTime, SubBandTable
from nbdask.timing.phase_model import PhaseModel

_TIME_BINS, _SPECTRUM_POINTS = 360, 320
#: A point of the noise spectrum is the mean of at least this many independent frequencies.
_LEAST_AVERAGED = 16


def gather_evidence(
    model: SignalModel,
    scans: Sequence[Scan],
    datasets: Sequence[xr.Dataset],
    verdict: Verdict,
    limits: Delayed | None,
) -> Delayed:
    """Return the `Evidence` lazily, so that the data are read only once for it and for the limits."""
    slices, phase_model = each_slice(scans), model.band.phase_model
    points = max(1, _SPECTRUM_POINTS // len(slices))
    spectra = [
        on_slice(partial(_spectra, part.grid, points), each, "measure-noise-spectrum")
        for part, each in slices
    ]
    loudest = slice_holding(scans, verdict.loudest.template.frequency)[1]
    return delayed(replace, name="gather-evidence")(
        model.evidence(scans, datasets, verdict),
        sub_bands=delayed(partial(_table, verdict.sub_bands, phase_model), name="tabulate-sub-bands")(limits),
        noise_in_time=on_slice(_noise_in_time, loudest, "follow-noise-in-time"),
        noise_in_frequency=delayed(_noise_in_frequency, name="join-noise-spectra")(spectra),
        timing_map=timing_map(datasets, model.layouts[0].grid.bank),
        provenance=run_provenance(phase_model),
    )


def _table(sub_bands: SubBands, phase_model: PhaseModel, limits: Limits | None) -> SubBandTable:
    spindown = template_of(sub_bands.loudest, phase_model).spindown(phase_model)
    h0, H0 = (limits.h0, limits.H0) if limits else np.full((2, len(spindown)), np.nan)
    loudest = sub_bands.statistic, sub_bands.loudest["frequency"], spindown
    return SubBandTable(sub_bands.low, sub_bands.high, *loudest, sub_bands.contaminated, h0, H0)


def _noise_in_time(observation: Observation) -> NoiseInTime:
    """Return the noise that the weights imply in each time bin: the harmonic mean of Sₙ = 2·step·variance."""
    weighted = [stream.weighted for stream in observation.streams]
    detectors = sorted({each.series.detector for each in weighted})
    times = np.concatenate([np.r_[each.series.gps[[0, -1]], each.removed_gps] for each in weighted])
    step = max(each.series.step for each in weighted)
    count = int(np.clip(np.ptp(times) / step / 8, 1, _TIME_BINS))
    ends = times.min() - step / 2, times.max() + step / 2
    used, removed, weight = np.zeros((3, len(detectors), count))
    for each in weighted:
        series, row = each.series, detectors.index(each.series.detector)
        used[row] += series.step * np.histogram(series.gps, count, ends)[0]
        removed[row] += series.step * np.histogram(each.removed_gps, count, ends)[0]
        weight[row] += np.histogram(series.gps, count, ends, weights=0.5 / each.variance)[0]
    density = np.sqrt(used / np.where(weight > 0, weight, np.nan))
    return NoiseInTime(np.array(detectors), np.linspace(*ends, count + 1), density, used, removed)


def _spectra(grid: Grid, most: int, observation: Observation) -> tuple[Floats, dict[str, Floats]]:
    """Return each detector's weighted periodogram in the source's time τ, corrected for the response."""
    axis = grid.frequency
    bins = int(len(axis) * axis.step * grid.span)
    points = min(most, bins // _LEAST_AVERAGED)
    if not points:
        return np.empty(0), {}
    count = bins // points * points
    step = len(axis) * axis.step / count
    frequency = (axis.first + step * np.arange(count)).reshape(points, -1).mean(axis=1)
    shape, densities = grid.centre, {}
    for detector, seconds in observation.seconds.items():
        own = observation.only([detector]).streams
        samples = np.concatenate([each.samples / np.sqrt(each.weighted.variance) for each in own])
        weight = sum(np.sum(1 / each.weighted.variance) for each in own)
        tau = np.concatenate([each.tau for each in own])
        # The transform is in single precision, in which the square of a strain is zero.
        scaled = Filtered(observation.centre, tau, samples[None] / np.sqrt(weight))
        sums = scaled.spectra(shape, axis.first, step, count).reshape(points, -1)
        power = np.mean(np.abs(sums) ** 2, axis=1, dtype=float) / weight
        response = mean_response(replace(observation, streams=own), replace(shape, frequency=frequency))
        densities[detector] = np.sqrt(2 * seconds * power) / response
    return frequency, densities


def _noise_in_frequency(parts: list[tuple[Floats, dict[str, Floats]]]) -> NoiseInFrequency | None:
    frequency = np.concatenate([each for each, _ in parts])
    detectors = sorted({name for _, each in parts for name in each})
    density = [
        np.concatenate([each.get(name, np.full(len(own), np.nan)) for own, each in parts])
        for name in detectors
    ]
    return NoiseInFrequency(np.array(detectors), frequency, np.array(density)) if len(frequency) > 1 else None
