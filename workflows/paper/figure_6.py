"""The errors of the loudest event's frequency and spin-down, with the Doppler shift left in the data."""

from dataclasses import replace

import numpy as np
from scipy import stats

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
TEMPLATES = 10_000 * 61
#: The Cramér–Rao bounds at an SNR of 1, √3/(πT) and √180/(πT²), in the paper's bins of 1/T and 1/(2T²).
BOUNDS = np.array([3**0.5, 2 * 180**0.5]) / np.pi
#: The extent of the signal's main lobe, in bins. At 7 bins of spin-down, the signal's power has halved.
MAIN_LOBE = np.array([1, 7])
#: A check fails if chance would give its outcome less often than this.
CHANCE = 1e-3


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
    assert grid.attrs["templates"] == TEMPLATES
    event = nbdask.loudest_event(grid).compute()
    return (
        round((float(event["frequency"]) - FREQUENCY) / grid.attrs["frequency_step"]),
        round((float(event["lambda_"]) - SPINDOWN / (2 * FREQUENCY)) / grid.attrs["lambda_step"]),
    )


def is_missed(errors):
    """Whether the loudest event is noise or a sidelobe. The Cramér–Rao bounds describe the main lobe only."""
    return np.any(np.abs(errors) > MAIN_LOBE, axis=-1)


def miss_probability(snr):
    """That the loudest of the templates in noise, taken as independent, is louder than the signal."""
    signal = stats.ncx2.ppf((np.arange(10_000) + 0.5) / 10_000, 4, snr**2)
    return float(np.mean(-np.expm1(TEMPLATES * stats.chi2.logcdf(signal, 4))))


def compare(snr, errors):
    """The table's row for one SNR. The check takes its tolerances from theory, and not from the scatter."""
    found = errors[~is_missed(errors)]
    missed, quantity = len(errors) - len(found), "error in f; in ḟ, in bins, "
    ours = "too few found"
    if len(found) > 1:
        ours = "; ".join(f"{each.mean():.1f} ± {each.std(ddof=1):.1f}" for each in found.T)
    if np.isinf(snr):
        return Row(quantity + "without noise", "none", ours, "", "none", not errors.any())
    # Rounding to a bin adds a variance of 1/12.
    scaled = found / np.hypot(BOUNDS / snr, 12**-0.5)
    holds = (
        len(found) > 1
        and stats.binom.sf(missed - 1, len(errors), miss_probability(snr)) > CHANCE
        and np.all(stats.chi2.sf(scaled.sum(axis=0) ** 2 / len(found), 1) > CHANCE)
        and np.all(stats.chi2.sf(np.sum(scaled**2, axis=0), len(found)) > CHANCE)
    )
    remark = (
        f"This leaves out {missed} of {len(errors)} searches, in which the loudest event is noise or a "
        f"sidelobe. Up to {miss_probability(snr):.0%} are expected."
    )
    check = "no bias, Cramér–Rao scatter, no excess of misses"
    return Row(
        f"{quantity}at SNR {snr:g}", "centred on zero", ours, remark * bool(missed), check, bool(holds)
    )


def run(study):
    rng, count = np.random.default_rng(6), 4 if study.small else 30
    errors = np.empty((len(SNRS), count, 2))
    for trial in range(count):
        source = nbdask.Pulsar.directed(rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1)))
        amplitude = isotropic(rng)
        errors[:, trial] = [errors_in_bins(source, amplitude, snr, int(rng.integers(2**31))) for snr in SNRS]
    found = np.ma.masked_array(errors, np.repeat(is_missed(errors)[..., None], 2, axis=-1))
    means, deviations = found.mean(axis=1), found.std(axis=1, ddof=1)

    names = [f"{snr:g}" for snr in SNRS[:-1]] + ["no noise"]
    with study.figure("figure-6", 2, xlabel="SNR", xticks=range(4), xticklabels=names) as panels:
        for index, (axes, name) in enumerate(zip(panels, ("frequency", "spin-down"), strict=True)):
            positions = np.arange(4)[:, None] + np.linspace(-0.3, 0, count)
            axes.plot(
                positions.ravel(), errors[..., index].ravel(), ".", ms=3, color=MEASURED, label="each signal"
            )
            bars = np.arange(4) + 0.15, means[:, index], deviations[:, index]
            axes.errorbar(*bars, fmt="o", ms=4, capsize=3, color=THEORY, label="mean and deviation, if found")
            axes.set_ylabel(f"{name} error (bins)")
        panels[0].set_yscale("symlog", linthresh=1)
        panels[0].legend(loc="upper right")

    return [compare(snr, seen) for snr, seen in zip(SNRS, errors, strict=True)]
