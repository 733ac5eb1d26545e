"""Even weights, as in the paper, against nbdask's, by injections into real O1 noise."""

import finufft
import numpy as np

import nbdask
from workflows.paper.crossings import added_and_subtracted, crossings, h_min, spread_over, with_error
from workflows.paper.study import Row, isotropic, skipped

PLACE = "Beyond"
QUANTITY = "h_min with even weights over ours, on O1 noise"
BAND, SIGNALS = 0.012, 50
#: Each way's threshold is what this share of its own templates exceed without injections.
FALSE_ALARM = 2e-4
#: The usual cleaning drops samples with more than this many times the median power.
OUTLIER = 25


def even_two_f(series, source, grid, most_power):
    """2F, but for a factor, with all samples counted alike. nbdask has no such option, so here is the sum."""
    power = np.abs(series.samples / np.abs(series.samples).mean()) ** 2
    kept = power < most_power * np.median(power)
    gps, frequencies = series.gps[kept], grid["frequency"].values
    patterns = nbdask.antenna_patterns(series.detector, source.ra, source.dec, gps)
    whitened = np.linalg.solve(np.linalg.cholesky(patterns @ patterns.T), patterns)
    # The heterodyne took out the middle frequency; what is left of a template turns in step with the star.
    step = (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
    angles = 2 * np.pi * step * source.rotations(gps, series.detector) / (frequencies.mean() / 2)
    terms = np.ascontiguousarray(whitened * series.samples[kept], complex)
    spectra = finufft.nufft1d1(angles, terms, len(frequencies), eps=1e-4, isign=-1, nthreads=1)
    return grid.copy(data=np.sum(np.abs(spectra / 1e-25) ** 2, axis=0))


def three_ways(data, source, held):
    """At the par file's λ: nbdask's 2F, then that with even weights, without the outliers and with them."""
    grid = nbdask.Search(data, source, band=BAND, statistic="2F").dataset()["statistic"]
    ours, (series,) = grid.isel(lambda_=grid.sizes["lambda_"] // 2).compute(), data.read(held)
    return ours, even_two_f(series, source, ours, OUTLIER), even_two_f(series, source, ours, np.inf)


def compare(study, detector, source, rng):
    path = study.o1_crab / f"O1_Crab_{detector}.txt.gz"
    noise = nbdask.open_data(path, nbdask.ReadOptions(heterodyne_par=source))
    plan = nbdask.plan(source, noise, band=BAND, cost=False)
    centre, spindown = np.mean(plan["frequency_range"]), np.mean(plan["spindown_range"])

    def signal(frequency):
        amplitude = isotropic(rng, plan["sensitivity"]["h0"] / 2)
        return nbdask.Signal(
            source, amplitude, frequency, spindown * frequency / centre, plan["reference_gps"]
        )

    held = signal(centre).band(BAND)
    quiet, amplitudes = three_ways(noise, source, held), [[], [], []]
    for _ in range(1 if study.small else 6):
        signals = list(map(signal, spread_over(rng, plan["frequency_range"], SIGNALS)))
        loud = [three_ways(data, source, held) for data in added_and_subtracted(noise, signals)]
        for found, *grids in zip(amplitudes, quiet, *loud, strict=True):
            found += crossings(grids, np.quantile(grids[0], 1 - FALSE_ALARM), signals, 1 / plan["span"])

    ours, *even = h_min(amplitudes)
    (cleaned, cleaned_error), (raw, raw_error) = (with_error(each / ours) for each in even)
    return Row(
        f"{QUANTITY}: {detector}",
        "",
        f"{cleaned:.2f} ± {cleaned_error:.2f}; with the outliers left in, {raw:.2f} ± {raw_error:.2f}",
        f"{len(amplitudes[0])} injections in the Crab's band.",
        "not 3σ below 1",
        cleaned > 1 - 3 * cleaned_error,
    )


def run(study):
    if study.o1_crab is None:
        return [skipped(QUANTITY, "", "It needs the real data: give their folder as --o1-crab.")]
    source, rng = nbdask.read_par(study.o1_crab / "J0534+2200.par"), np.random.default_rng(9)
    return [compare(study, detector, source, rng) for detector in (["L1"] if study.small else ["H1", "L1"])]
