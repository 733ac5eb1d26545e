"""The tasks that take the evidence for a transient search's report from the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from nbdask.candidates.transient.fitting import TransientEstimate
from nbdask.candidates.transient.selection import TransientVerdict
from nbdask.physics.windows import Window
from nbdask.pipeline.diagnostics import common_evidence
from nbdask.search.graph import Scan, whole
from nbdask.search.observation import Observation
from nbdask.statistics.atoms import compute_atoms
from nbdask.statistics.transient.layout import LadderGrid
from nbdask.statistics.transient.maps import AtomSeries, between, map_windows, searched_two_f
from nbdask.statistics.transient.region import WindowRegion
from nbdask.store.evidence import DurationMap, Evidence, WindowEvidence
from nbdask.timing.template import Template

#: The most pixels along frequency, the pixels of the map of windows, and the points of the curve of 2F.
_FREQUENCIES, _ONSETS, _DURATIONS, _TIMES = 600, 200, 160, 400


def transient_evidence(
    scans: Sequence[Scan], datasets: Sequence[xr.Dataset], verdict: TransientVerdict, limits: Delayed | None
) -> Delayed:
    """The `Evidence`, lazily. The map of windows is that of the event which the headline names."""
    outliers = [each for each in verdict.candidates if each.status == "outlier" and not verdict.detected]
    shown = next(iter(outliers), verdict.loudest)
    grid, found = scans[0].layout.grid, shown.estimate
    assert isinstance(grid, LadderGrid)
    assert isinstance(found, TransientEstimate)
    common, observation, _ = common_evidence(scans, verdict, limits, found.frequency)
    window = Window(grid.ladder.windows.shape, found.onset_gps, found.duration)
    event = whole((shown.template, window, grid.ladder.windows), "loudest-window")
    return delayed(Evidence, name="gather-evidence")(
        duration_map=whole(_duration_map(datasets[0]["peak"].copy(data=verdict.peaks)), "duration-map"),
        window=delayed(_window_evidence, name="map-windows")(observation, event),
        **common,
    )


def stored_evidence(datasets: Sequence[xr.Dataset]) -> Evidence:
    return Evidence(duration_map=_duration_map(datasets[0]["peak"].compute()))


def _duration_map(peak: xr.DataArray) -> DurationMap:
    """The greatest 2F in each pixel of frequency and duration, from the stored peaks."""
    middles, merged = peak["sub_band"].values, -(-peak.shape[0] // _FREQUENCIES)
    width = middles[1] - middles[0] if len(middles) > 1 else 1e-4
    starts = np.arange(0, len(middles), merged)
    edges = middles[0] + width * (np.r_[starts, starts[-1] + merged] - 0.5)
    return DurationMap(edges, peak["duration"].values, np.maximum.reduceat(peak.values, starts))


def _window_evidence(
    observation: Observation, event: tuple[Template, Window, WindowRegion]
) -> WindowEvidence:
    template, window, region = event
    # The map is of the loudest event's own range of onsets. Its pixels hold the maxima of a finer map.
    region = replace(region, onsets=np.array([region.range_near(window.onset)]))
    series = map_windows(observation, template, region)[0]
    (first, last), (low, high) = region.onsets[0], region.durations
    onsets = np.linspace(first, last, 2 * _ONSETS if last > first else 2)
    durations = np.geomspace(low, high, _DURATIONS if high > low else 1)
    values = searched_two_f(series, region, onsets, durations)
    values = np.fmax(values[::2], values[1::2])

    length = min(window.end, region.end) - window.onset
    end = min(window.onset + length * (2 if window.shape == "rect" else 1), region.end)
    near = compute_atoms(between(observation, window.onset, end), template)
    gps = np.linspace(window.onset, end, _TIMES)
    curves = [
        AtomSeries.of(each, observation.phase_model).accumulated(window, gps)
        for each in (near, *(near.only([name]) for name in near.detectors))
    ]
    return WindowEvidence(
        np.array([window.onset, window.duration]),
        region.onsets[0],
        np.array([low, high]),
        values,
        gps,
        np.array(near.detectors),
        np.array(curves),
    )
