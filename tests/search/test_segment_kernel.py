import numpy as np
import pytest

from nbdask.search.kernel.segment_scan import Patch, Target, block_middles, sum_segments

LENGTH, STEP, SPINDOWN_STEP = 1e5, 2.5e-6, 1.9e-10


def scanned_and_direct(seed, lanes, outputs, rows, sub_band):
    rng = np.random.default_rng(seed)
    levers = np.array([-5, -1, 1, 3, 5]) * LENGTH
    times = rng.uniform(-LENGTH / 2, LENGTH / 2, (5, 60))
    samples = rng.normal(size=(5, 2, 120)).view(complex)
    offsets = np.linspace(rows[0] - 0.45, rows[1] + 0.45, 3 * (rows[1] - rows[0] + 1)) * SPINDOWN_STEP / 120
    patch = Patch(
        60.0,
        STEP,
        outputs,
        offsets,
        np.rint(offsets * 120 / SPINDOWN_STEP).astype(int),
        SPINDOWN_STEP,
        levers,
    )

    def spectra(segment, frequencies, spindown=0.0):
        cycles = np.outer(times[segment], frequencies) + spindown / 2 * times[segment, :, None] ** 2
        return samples[segment] @ np.exp(-2j * np.pi * cycles)

    shape = (-(-len(outputs) // sub_band), len(offsets))
    grid = np.full((len(outputs), len(offsets)), np.nan, np.float32)
    target = Target(outputs.start, sub_band, 0, np.zeros(shape, np.float32), np.zeros(shape, np.int32), grid)
    sum_segments(
        patch, lambda k, first, step, count: spectra(k, first + step * np.arange(count)), target, lanes
    )

    indices, columns = (
        np.array(outputs),
        np.unique(np.r_[0, rng.integers(len(offsets), size=5), len(offsets) - 1]),
    )
    direct = np.zeros((len(outputs), len(columns)))
    for number, column in enumerate(columns):
        for segment, lever in enumerate(levers):
            shifts = np.rint(lever * offsets[column] * (60 / STEP + block_middles(indices)))
            values = spectra(segment, 60 + STEP * (indices + shifts), patch.rows[column] * SPINDOWN_STEP)
            direct[:, number] += np.sum(np.abs(values) ** 2, axis=0)
    return target, columns, direct


@pytest.mark.parametrize("lanes", [4, 8, 16])
def test_the_sums_equal_direct_sums_with_any_number_of_lanes(lanes):
    target, columns, direct = scanned_and_direct(0, lanes, range(-701, 1400), (-50, 45), 175)
    assert np.isfinite(target.grid).all()
    np.testing.assert_allclose(target.grid[:, columns], direct, rtol=1e-4)


@pytest.mark.parametrize(
    ("outputs", "rows", "sub_band"),
    [
        (range(0, 1), (0, 0), 1),
        (range(255, 258), (-1, 1), 2),
        (range(-300, -20), (3, 4), 8),
        (range(17, 3000), (190, 200), 700),
        (range(-512, 512), (-200, -150), 31),
    ],
)
def test_the_peaks_are_the_maxima_of_the_direct_sums_for_any_patch(outputs, rows, sub_band):
    target, columns, direct = scanned_and_direct(1, None, outputs, rows, sub_band)
    np.testing.assert_allclose(target.grid[:, columns], direct, rtol=1e-4)
    starts = np.arange(0, len(outputs), sub_band)
    np.testing.assert_array_equal(target.peaks, np.maximum.reduceat(target.grid, starts))
    np.testing.assert_array_equal(np.take_along_axis(target.grid, target.peak_indices, 0), target.peaks)
    assert np.all(target.peak_indices // sub_band == np.arange(len(starts))[:, None])
