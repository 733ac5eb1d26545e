"""Whether the grid holds a signal, and its parameters."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import delayed

from nbdask.data.band import Band
from nbdask.inference.noise import noise_threshold, overall_p, p_value
from nbdask.inference.reductions import sub_band_maxima
from nbdask.inference.refinement import refine
from nbdask.inference.zoom import zoom
from nbdask.physics.polarisation import Amplitude
from nbdask.search.graph import Scan
from nbdask.search.grid import Grid, Template
from nbdask.search.observation import Observation
from nbdask.search.region import central_lambda, central_mu
from nbdask.search.settings import Settings


def judge(
    scans: Sequence[Scan], datasets: Sequence[xr.Dataset], band: Band, settings: Settings
) -> dict[str, Any]:
    """The verdict's part of ``result.json``, from each scan's finished Dataset."""
    maxima, scales = dask.compute(
        [sub_band_maxima(each) for each in datasets], [each["noise_scales"] for each in datasets]
    )
    all_scales = np.concatenate(scales)
    trials = np.concatenate([each["slice_templates"].values for each in datasets])
    threshold = noise_threshold(settings.p_threshold, all_scales, trials)

    which = int(np.argmax([each["statistic"].max() for each in maxima]))
    scan, sub_band = scans[which], int(maxima[which]["statistic"].values.argmax())
    event, row = (
        maxima[which].isel(sub_band=sub_band),
        sub_band * scan.layout.sub_band // scan.layout.slice_bins,
    )
    value = float(event["statistic"])
    template = Template(
        float(event["frequency"]),
        float(event["lambda_"]) - central_lambda(band.clock),
        float(event["mu"]) - central_mu(band.clock),
    )
    follow = delayed(_estimate, name="refine-candidate")
    loudest = {
        "statistic": value,
        "p_value": float(p_value(value, scales[which].values[row])),
        "p_overall": overall_p(value, all_scales, trials),
        **follow(scan.observations[row], template, scan.layout.grid, band).compute(),
        "vetoes": [],
    }
    detected = value > threshold
    return {
        "threshold": threshold,
        "detected": detected,
        "loudest": loudest,
        "candidates": [loudest] if detected else [],
        "upper_limit": None,
    }


def _estimate(observation: Observation, template: Template, grid: Grid, band: Band) -> dict[str, float]:
    best = refine(zoom(observation, template), grid, band)
    seen = zoom(observation, best)
    amplitude = Amplitude.from_complex(seen.complex_amplitudes)
    return {
        "frequency": best.frequency,
        "spindown": best.spindown(band.clock),
        "lambda": central_lambda(band.clock) + best.lambda_offset,
        "twoF": seen.two_f,
        "snr": float(np.sqrt(max(seen.two_f - 4, 0))),
        **{
            name: float(getattr(amplitude, name))
            for name in ("h0", "cos_iota", "psi", "phase", "H0", "eta", "gamma0")
        },
    }
