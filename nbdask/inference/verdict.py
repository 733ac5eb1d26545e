"""Whether the grid holds a signal, and its parameters."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from dask.delayed import delayed

from nbdask.data.band import Band
from nbdask.inference.findings import Candidate, Estimate, Threshold, Verdict
from nbdask.inference.maxima import gather
from nbdask.inference.noise import noise_threshold, overall_p, p_value, single_trial_p
from nbdask.inference.refinement import refine
from nbdask.inference.zoom import zoom
from nbdask.physics.polarisation import Amplitude
from nbdask.search.graph import Scan
from nbdask.search.grid import Grid, Template
from nbdask.search.observation import Observation
from nbdask.search.region import central_lambda
from nbdask.search.settings import Settings


def judge(scans: Sequence[Scan], datasets: Sequence[xr.Dataset], band: Band, settings: Settings) -> Verdict:
    """The verdict, from each scan's finished Dataset."""
    sub_bands, scales = gather([scan.layout for scan in scans], datasets)
    all_scales = np.concatenate(scales)
    trials = np.concatenate([each["slice_templates"].values for each in datasets])
    level = noise_threshold(settings.p_threshold, all_scales, trials)
    p0 = single_trial_p(settings.p_threshold, trials.sum())
    threshold = Threshold(
        level, "gaussian", "No tail was fitted.", level, None, level, p0, float(trials.sum())
    )
    row = int(sub_bands.statistic.argmax())
    scan, part, value = scans[sub_bands.grid[row]], sub_bands.slice[row], float(sub_bands.statistic[row])
    follow = delayed(_estimate, name="refine-candidate")
    best, estimate = follow(
        scan.observations[part], sub_bands.template(row), scan.layout.grid, band
    ).compute()
    single = float(p_value(value, scales[sub_bands.grid[row]][part]))
    overall = overall_p(value, all_scales, trials)
    loudest = Candidate(value, single, overall, value > level, best, estimate, (), int(value > level))
    return Verdict(threshold, None, (loudest,) if value > level else (), loudest, sub_bands)


def _estimate(
    observation: Observation, template: Template, grid: Grid, band: Band
) -> tuple[Template, Estimate]:
    best = refine(zoom(observation, template), grid, band)
    seen = zoom(observation, best)
    amplitude = Amplitude.from_complex(seen.complex_amplitudes)
    return best, Estimate(
        best.frequency,
        best.spindown(band.clock),
        best.second_spindown(band.clock),
        central_lambda(band.clock) + best.lambda_offset,
        seen.two_f,
        float(np.sqrt(max(seen.two_f - 4, 0))),
        **{
            name: float(getattr(amplitude, name))
            for name in ("h0", "cos_iota", "psi", "phase", "H0", "eta", "gamma0")
        },
        intervals={},
    )
