"""The errors of the loudest event's frequency and spin-down, with the Doppler shift left in the data."""

from dataclasses import replace

import numpy as np

import nbdask
from workflows.paper.study import DAY, MEASURED, START, THEORY, Row, isotropic

PLACE = "Figure 6"
SPAN, NOISE = 1e7, 1e-23
FREQUENCY, SPINDOWN = 60.0, -1e-10
SNRS = (6, 10, 30, np.inf)
#: 1e4 frequencies and 61 spin-downs, with the signal on the middle one of each.
GRID = {
    "grid": "paper",
    "frequency": (FREQUENCY - 5e-4, FREQUENCY + 5e-4),
    "spindown": (SPINDOWN - 30.3 / (2 * SPAN**2), SPINDOWN + 30.3 / (2 * SPAN**2)),
    "keep": "peaks",
}


def errors_in_bins(source, amplitude, snr, seed):
    patterns = nbdask.antenna_patterns("V1", source.ra, source.dec, START + np.linspace(0, SPAN, 9973))
    unit_snr = np.sqrt(np.mean(np.abs(amplitude.complex_amplitudes @ patterns) ** 2) * SPAN) / NOISE
    silence = nbdask.Signal(source, replace(amplitude, h0=0), FREQUENCY, SPINDOWN, START + SPAN / 2)
    level = NOISE * np.isfinite(snr)
    noise = nbdask.simulate(
        silence, detectors="V1", start=START, days=SPAN / DAY, noise=level, band=2e-3, seed=seed
    )
    loud = replace(amplitude, h0=min(snr, 30) / unit_snr)
    data = nbdask.add_signal(
        noise, replace(silence, amplitude=loud, reference_gps=(noise.start + noise.end) / 2)
    )

    grid = nbdask.Search(data, source, **GRID).dataset()
    assert grid.attrs["templates"] == 10_000 * 61
    event = nbdask.loudest_event(grid).compute()
    return (
        round((float(event["frequency"]) - FREQUENCY) / grid.attrs["frequency_step"]),
        round((float(event["lambda_"]) - SPINDOWN / (2 * FREQUENCY)) / grid.attrs["lambda_step"]),
    )


def run(study):
    rng, count = np.random.default_rng(6), 4 if study.small else 30
    errors = np.empty((len(SNRS), count, 2))
    for trial in range(count):
        source = nbdask.Pulsar.directed(rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1)))
        amplitude = isotropic(rng)
        errors[:, trial] = [errors_in_bins(source, amplitude, snr, int(rng.integers(2**31))) for snr in SNRS]
    means, deviations = errors.mean(axis=1), errors.std(axis=1, ddof=1)

    names = [f"{snr:g}" for snr in SNRS[:-1]] + ["no noise"]
    with study.figure("figure-6", 2, xlabel="SNR", xticks=range(4), xticklabels=names) as panels:
        for index, (axes, name) in enumerate(zip(panels, ("frequency", "spin-down"), strict=True)):
            places = np.arange(4)[:, None] + np.linspace(-0.3, 0, count)
            axes.plot(
                places.ravel(), errors[..., index].ravel(), ".", ms=3, color=MEASURED, label="each signal"
            )
            bars = np.arange(4) + 0.15, means[:, index], deviations[:, index]
            axes.errorbar(*bars, fmt="o", ms=4, capsize=3, color=THEORY, label="mean and deviation")
            axes.set_ylabel(f"{name} error (bins)")
        panels[0].set_yscale("symlog", linthresh=1)
        panels[0].legend(loc="upper right")

    rows = []
    for snr, name, seen, mean, deviation in zip(SNRS, names, errors, means, deviations, strict=True):
        lost = int(np.sum(np.abs(seen[:, 0]) > 1))
        noisy = np.isfinite(snr)
        rows.append(
            Row(
                f"error in f; in ḟ, in bins, {f'at SNR {name}' if noisy else 'without noise'}",
                "centred on zero" if noisy else "none",
                f"{mean[0]:.1f} ± {deviation[0]:.1f}; {mean[1]:.1f} ± {deviation[1]:.1f}",
                f"In {lost} of {count} searches the loudest event is noise or a sidereal sideband."
                * bool(lost),
                "mean within 4σ of zero" if noisy else "none",
                bool(np.all(np.abs(mean) <= 4 * deviation / count**0.5) if noisy else not seen.any()),
            )
        )
    return rows
