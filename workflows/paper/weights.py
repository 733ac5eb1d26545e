"""Uniform weights, as in the paper, against nbdask's, by injections into real O1 noise."""

import finufft
import numpy as np

import nbdask
from workflows.paper.crossings import added_and_subtracted, crossings, resampled, spread_over, with_error
from workflows.paper.study import Row, isotropic, skipped

PLACE = "Not in the paper"
QUANTITY = "amplitude needed with uniform weights / with ours, in O1"
FILES = {
    "59 Hz": ("o1-crab/J0534+2200.par", "o1-crab/O1_Crab_{}.txt.gz"),
    "109 Hz": ("o1-pulsar03/PULSAR03.par", "o1-pulsar03/{}.hdf5"),
}
#: Hertz above the par file's frequency, and so clear of the hardware injection there.
OFFSETS = np.array([1e-3, 6e-3])
#: The threshold of each weighting is the value that this fraction of its templates exceed without injections.
FALSE_ALARM = 1e-3
#: Simple cleaning removes the samples that have more than this many times the median power.
GATE = 25


def uniform_two_f(series, tau, source, grid, max_power):
    """2F with uniform weights, up to a factor. nbdask has no such option, so the sum is written here."""
    samples, frequencies = series.samples.astype(complex) * 1e25, grid["frequency"].values
    kept = np.abs(samples) ** 2 < max_power * np.median(np.abs(samples) ** 2)
    patterns = kept * nbdask.antenna_patterns(series.detector, source.ra, source.dec, series.gps)
    whitened = np.linalg.solve(np.linalg.cholesky(patterns @ patterns.T), patterns)
    cycles = series.heterodyne.turns(series.gps, series.detector) - frequencies[len(frequencies) // 2] * tau
    terms = np.ascontiguousarray(whitened * samples * np.exp(2j * np.pi * (cycles % 1)))
    angles = 2 * np.pi * np.ptp(frequencies) / (len(frequencies) - 1) * tau
    spectra = finufft.nufft1d1(angles, terms, len(frequencies), eps=1e-4, isign=-1, nthreads=1)
    return grid.copy(data=np.sum(np.abs(spectra) ** 2, axis=0))


def compare(name, source, path, count, rng):
    noise = nbdask.open_data(path, heterodyne_par=source if ".txt" in path.name else None)
    plan = nbdask.plan(source, noise, band=1e-6, cost=False)
    centre, spindown = np.mean(plan["frequency_range"]), np.mean(plan["spindown_range"])

    def signal(frequency):
        amplitude = isotropic(rng, plan["sensitivity"]["h0"] / 2)
        return nbdask.Signal(
            source, amplitude, frequency, spindown * frequency / centre, plan["reference_gps"]
        )

    def three_weightings(data):
        """At the par file's λ: nbdask's 2F, then 2F with uniform weights, with and without gating."""
        grid = nbdask.Search(data, source, frequency=centre + OFFSETS, statistic="2F").dataset()["statistic"]
        ours = grid.isel(lambda_=grid.sizes["lambda_"] // 2).compute()
        (series,) = data.read(signals[0].band())
        tau = source.rotations(series.gps, series.detector) / (centre / 2)
        return ours, *(uniform_two_f(series, tau, source, ours, gate) for gate in (GATE, np.inf))

    signals = list(map(signal, spread_over(rng, centre + OFFSETS, count)))
    versions = map(three_weightings, [noise, *added_and_subtracted(noise, signals)])
    amplitudes = [
        crossings(grids, np.quantile(grids[0], 1 - FALSE_ALARM), signals, 1 / plan["span"])
        for grids in zip(*versions, strict=True)
    ]
    ours, *uniform = resampled(amplitudes).mean(axis=-1)
    (raw, raw_error), (cleaned, cleaned_error) = (with_error(each / ours) for each in uniform[::-1])
    return Row(
        f"{QUANTITY}: {noise.detectors[0]} at {name}",
        "",
        f"{raw:.2f} ± {raw_error:.2f}; with loud samples removed, {cleaned:.2f} ± {cleaned_error:.2f}",
        f"The mean of {count} injections.",
        "not 3σ below 1",
        cleaned > 1 - 3 * cleaned_error and raw > 1 - 3 * raw_error,
    )


def run(study):
    if study.o1 is None:
        return [skipped(QUANTITY, "", "It needs the real data: give their folder as --o1.")]
    rng, rows = np.random.default_rng(9), []
    for name, (par, pattern) in FILES.items():
        for detector in ["H1"] if study.small else ["H1", "L1"]:
            source, path = nbdask.read_par(study.o1 / par), study.o1 / pattern.format(detector)
            rows.append(compare(name, source, path, 15 if study.small else 60, rng))
    return rows
