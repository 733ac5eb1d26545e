"""Lazy reductions of a search's Dataset. Each reads every chunk once and holds few at a time."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from nbdask.statistics.noise import noise_threshold

_EVENT = np.dtype([("statistic", "f4"), ("frequency", "f8"), ("lambda_", "f8"), ("mu", "f8")])
_SUB_BANDS_TOGETHER = 1_000_000


def sub_band_maxima(dataset: xr.Dataset) -> xr.Dataset:
    """The loudest template in each sub-band, lazily.

    Parameters
    ----------
    dataset : xarray.Dataset
        A search's grid, from `Search.dataset` or `Result.dataset`.

    Returns
    -------
    xarray.Dataset
        The ``statistic``, ``frequency`` (Hz), ``lambda_`` (1/s) and ``mu`` (1/s²), along ``sub_band``.
    """
    events = _loudest(_events(dataset)).rechunk(_SUB_BANDS_TOGETHER)
    return xr.Dataset(
        {name: ("sub_band", events[name]) for name in _EVENT.names or ()},
        {"sub_band": dataset["sub_band"].values},
    )


def loudest_event(dataset: xr.Dataset) -> xr.Dataset:
    """The loudest template of a grid, lazily.

    Parameters
    ----------
    dataset : xarray.Dataset
        A search's grid, from `Search.dataset` or `Result.dataset`.

    Returns
    -------
    xarray.Dataset
        Its ``statistic``, ``frequency`` (Hz), ``lambda_`` (1/s) and ``mu`` (1/s²).
    """
    event = _loudest(_events(dataset)[None])[0]
    return xr.Dataset({name: ((), event[name]) for name in _EVENT.names or ()})


def threshold(dataset: xr.Dataset, p_threshold: float = 0.01) -> xr.DataArray:
    """The threshold of Astone et al. (2014), Sec. VII, lazily.

    It assumes Gaussian noise, and counts every template as an independent trial.

    Parameters
    ----------
    dataset : xarray.Dataset
        A search's grid, from `Search.dataset` or `Result.dataset`.
    p_threshold : float, default 0.01
        The probability that noise exceeds the threshold anywhere in the grid.

    Returns
    -------
    xarray.DataArray
        The value of the statistic.
    """
    scales, trials = da.asarray(dataset["noise_scales"].data).rechunk(-1), dataset["slice_templates"].values
    value = scales.map_blocks(_threshold, p_threshold, trials, drop_axis=(0, 1), meta=np.empty((), float))
    return xr.DataArray(value, name="threshold")


def _threshold(scales: np.ndarray, p_threshold: float, trials: np.ndarray) -> np.ndarray:
    return np.asarray(noise_threshold(p_threshold, scales, trials))


def _events(dataset: xr.Dataset) -> da.Array:
    """The loudest event of each chunk in each sub-band. Every step here costs a task for each chunk."""
    peaks = dataset[["peak", "peak_frequency"]]
    peaks = peaks.expand_dims([name for name in ("sub_band", "lambda_") if name not in peaks.dims])
    peaks = peaks.transpose("sub_band", "lambda_", ...)
    peak, frequency = da.asarray(peaks["peak"].data), da.asarray(peaks["peak_frequency"].data)
    axes, mus = "flm"[: peak.ndim], np.atleast_1d(peaks["mu"].values)
    return da.blockwise(
        _chunk_events,
        axes,
        *(peak, axes, frequency, axes),
        *(da.from_array(peaks["lambda_"].values, chunks=peak.chunks[1:2]), "l"),
        *((da.from_array(mus, chunks=peak.chunks[2:]), "m") if peak.ndim == 3 else (float(mus[0]), None)),
        adjust_chunks=dict.fromkeys(axes[1:], 1),
        meta=np.empty((0,) * peak.ndim, _EVENT),
        token="loudest-of-chunk",
    )


def _chunk_events(peak: np.ndarray, frequency: np.ndarray, lambdas: np.ndarray, mus: Any) -> np.ndarray:
    events, best = np.empty(len(peak), _EVENT), peak.reshape(len(peak), -1).argmax(axis=1)
    index = np.arange(len(peak)), *np.unravel_index(best, peak.shape[1:])
    events["statistic"], events["frequency"] = peak[index], frequency[index]
    events["lambda_"], events["mu"] = lambdas[index[1]], mus[index[2]] if peak.ndim == 3 else mus
    return events.reshape(-1, *(1,) * (peak.ndim - 1))


def _loudest(events: da.Array) -> da.Array:
    """Over all axes but the first."""
    axis, meta = tuple(range(1, events.ndim)), np.empty(0, _EVENT)
    return da.reduction(
        events, _pick, _pick, axis=axis, dtype=_EVENT, meta=meta, name="loudest", split_every=16
    )


def _pick(events: np.ndarray, axis: tuple[int, ...], keepdims: bool, **_: Any) -> np.ndarray:
    """The loudest event along ``axis``, the last axes. A NaN, from a missing chunk, wins so that it shows."""
    kept = events.shape[: axis[0]]
    flat = events.reshape(*kept, -1)
    best = np.take_along_axis(flat, flat["statistic"].argmax(axis=-1)[..., None], axis=-1)
    return best.reshape(kept + (1,) * len(axis) * keepdims)
