"""The tasks that compute the report's diagnostics while the data are still in memory."""

import platform
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from nbdask.arrays import Floats
from nbdask.candidates.records import SubBands, Verdict
from nbdask.inference.limits.upper_limit import Limits
from nbdask.physics.response import SIDEREAL_FREQUENCY
from nbdask.pipeline.pooling import grid_map
from nbdask.report.invocation import COMMAND
from nbdask.search.filtered import Filtered
from nbdask.search.graph import Scan, each_slice, on_slice, whole
from nbdask.search.grid import Axis, Grid
from nbdask.search.observation import Observation
from nbdask.statistics.injections import mean_response
from nbdask.statistics.statistic import Statistic
from nbdask.store.evidence import CloseUp, Evidence, NoiseInFrequency, NoiseInTime, Provenance, SubBandTable
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template

_TIME_BINS, _SPECTRUM_POINTS = 360, 320
#: A point of the noise spectrum is the mean of at least this many independent frequencies.
_LEAST_AVERAGED = 16
#: The number of templates that are shown on each side of the loudest event.
_NEAR_FREQUENCIES, _NEAR_LAMBDAS = 20, 12
_LIBRARIES = ("numpy", "scipy", "dask", "xarray", "zarr", "llvmlite", "pyerfa")


def gather_evidence(
    scans: Sequence[Scan], datasets: Sequence[xr.Dataset], verdict: Verdict, limits: Delayed | None
) -> Delayed:
    """Return the `Evidence` lazily, so that the data are read only once for it and for the limits."""
    common, observation, grid = common_evidence(scans, verdict, limits)
    close_up = delayed(_close_up, name="scan-around-loudest")(
        observation, whole(grid, "slice"), whole(scans[0].statistic, "statistic"), verdict.loudest.template
    )
    return delayed(Evidence, name="gather-evidence")(map=grid_map(datasets), close_up=close_up, **common)


def common_evidence(
    scans: Sequence[Scan], verdict: Verdict, limits: Delayed | None, frequency: float | None = None
) -> tuple[dict[str, Any], Delayed, Grid]:
    """Return the fields of `Evidence` that every signal model has, and the data and grid of one slice.

    That slice holds ``frequency``, which by default is the loudest event's.
    """
    sub_bands, phase_model = verdict.sub_bands, scans[0].layout.grid.phase_model
    row = int(np.searchsorted(sub_bands.high[:-1], frequency or verdict.loudest.template.frequency))
    scan, part = scans[sub_bands.grid[row]], sub_bands.slice[row]
    slices = list(each_slice(scans))
    points = max(1, _SPECTRUM_POINTS // len(slices))
    spectra = [on_slice(_spectra, each, "measure-noise-spectrum", own, points) for _, own, each, _ in slices]
    common = {
        "sub_bands": delayed(_table, name="tabulate-sub-bands")(
            whole(sub_bands, "sub-band-maxima"), whole(phase_model, "phase-model"), limits
        ),
        "noise_in_time": delayed(_noise_in_time, name="follow-noise-in-time")(scan.observations[part]),
        "noise_in_frequency": delayed(_noise_in_frequency, name="join-noise-spectra")(spectra),
        "provenance": _provenance(phase_model),
    }
    return common, scan.observations[part], scan.layout.slices[part]


def _table(sub_bands: SubBands, phase_model: PhaseModel, limits: Limits | None) -> SubBandTable:
    spindown = Template(sub_bands.frequency, sub_bands.lambda_offset).spindown(phase_model)
    h0, H0 = (limits.h0, limits.H0) if limits else np.full((2, len(spindown)), np.nan)
    loudest = sub_bands.statistic, sub_bands.frequency, spindown
    return SubBandTable(sub_bands.low, sub_bands.high, *loudest, sub_bands.contaminated, h0, H0)


def _close_up(observation: Observation, grid: Grid, statistic: Statistic, loudest: Template) -> CloseUp:
    """Scan the templates around the loudest event again, because the store may hold only the peaks."""
    sidelobes = max(_NEAR_FREQUENCIES, round(4.5 * SIDEREAL_FREQUENCY / grid.frequency.step))
    near = replace(
        grid,
        frequency=grid.frequency[_around(grid.frequency, loudest.frequency, sidelobes)],
        lambda_offset=grid.lambda_offset[_around(grid.lambda_offset, loudest.lambda_offset, _NEAR_LAMBDAS)],
        mu_offset=grid.mu_offset[_around(grid.mu_offset, loudest.mu_offset, 0)],
    )
    values = statistic.scan(statistic.prepare(observation), near, len(near.frequency), True).statistic
    assert values is not None
    middle = _around(near.frequency, loudest.frequency, _NEAR_FREQUENCIES)
    return CloseUp(
        _cell_edges(near.frequency[middle]),
        Template(loudest.frequency, _cell_edges(near.lambda_offset)).spindown(grid.phase_model),
        values[middle, :, 0],
        near.frequency.values,
        values[:, _around(near.lambda_offset, loudest.lambda_offset, 0).start, 0],
    )


def _around(axis: Axis, value: float, reach: int) -> slice:
    nearest = int(axis.nearest(value))
    return slice(max(0, nearest - reach), nearest + reach + 1)


def _cell_edges(axis: Axis) -> Floats:
    return axis.first + axis.step * (np.arange(len(axis) + 1) - 0.5)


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


def _spectra(observation: Observation, grid: Grid, most: int) -> tuple[Floats, dict[str, Floats]]:
    """Return each detector's weighted periodogram in the source's time τ, corrected for the response."""
    axis = grid.frequency
    bins = int(len(axis) * axis.step * grid.span)
    points = min(most, bins // _LEAST_AVERAGED)
    if not points:
        return np.empty(0), {}
    count = bins // points * points
    step = len(axis) * axis.step / count
    frequency = (axis.first + step * np.arange(count)).reshape(points, -1).mean(axis=1)
    shape, densities = Template(axis.centre, grid.lambda_offset.centre, grid.mu_offset.centre), {}
    for detector in {stream.detector for stream in observation.streams}:
        own = tuple(stream for stream in observation.streams if stream.detector == detector)
        samples = np.concatenate([each.samples / np.sqrt(each.weighted.variance) for each in own])
        weight = sum(np.sum(1 / each.weighted.variance) for each in own)
        seconds = sum(len(each.tau) * each.weighted.series.step for each in own)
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


def _provenance(phase_model: PhaseModel) -> Provenance:
    # Reports are shared with other people, so a password in a URL is hidden.
    command = [re.sub(r"(?<=://)[^/@]*@", "***@", word) for word in COMMAND.get()]
    versions = [f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in _LIBRARIES)]
    return Provenance(
        *(np.array(each, str) for each in (command, phase_model.pulsar.text.splitlines(), versions))
    )
