import numpy as np
import pytest
from scipy.stats import chi2

from nbdask.followup.thresholds import TRIALS_MARGIN
from nbdask.io.sources.band import Band
from nbdask.planning.forecast import planned_threshold
from nbdask.search.grid import Axis, Grid, fine_grid, paper_grid
from nbdask.search.parameters import PHASE
from nbdask.search.trials import Trials
from nbdask.statistics.distributions import TWO_F
from nbdask.timing.phase_model import PhaseModel
from tests.sources import START, pulsar

SPAN = 1e7
PHASE_MODEL = PhaseModel(pulsar(), START + SPAN / 2)
ONE = Axis(0.0, 1e-20, range(1))


def grid_of(*axes):
    return Grid(PHASE_MODEL, SPAN, dict(zip(PHASE, axes, strict=True)))


def effective_trials(*grids):
    return planned_threshold(TWO_F, Trials.of(grids), 0.01).effective_trials


def test_one_template_is_one_trial():
    assert effective_trials(fine_grid(Band(PHASE_MODEL, 60, 60), SPAN, 0.05)) == 1


def test_the_papers_frequencies_count_in_full_and_its_spindowns_do_not():
    assert effective_trials(paper_grid(Band(PHASE_MODEL, 60, 60.02), SPAN)) == pytest.approx(2e5, rel=1e-3)
    grid = paper_grid(Band(PHASE_MODEL, 60, 60.02, (-1e-15, 1e-15)), SPAN)
    assert 0.25 < effective_trials(grid) / grid.templates / TRIALS_MARGIN < 0.35


@pytest.mark.parametrize("level", [40.0, 70.0])
def test_a_finely_sampled_region_has_the_peaks_of_a_continuous_chi_squared_field(level):
    """The mean Euler characteristic of the excursion set, for four degrees of freedom (Worsley 1994)."""
    frequencies = Axis(60, 0.01 / SPAN, range(100_000))
    lambdas = Axis(0, 0.01 / 60 / SPAN**2, range(-50_000, 50_000))
    # The lengths of the axes in radians of phase: τ has the variance T²/12, and τ² has T⁴/180.
    along_frequency, along_lambda = 2 * np.pi * 1000 / 12**0.5, 2 * np.pi * 1000 / 180**0.5
    line = along_frequency * (2 * np.pi) ** -0.5 * level**1.5 * np.exp(-level / 2) / 2
    plane = along_frequency * along_lambda / (2 * np.pi) * level * (level - 3) * np.exp(-level / 2) / 2
    grids = [grid_of(frequencies, axis, ONE) for axis in (ONE, lambdas)]
    assert Trials.of(grids).at(level / 2) * chi2.sf(level, 4) == pytest.approx([line, plane], rel=0.03)


def test_grids_add():
    grid = fine_grid(Band(PHASE_MODEL, 60, 60.02, (-1e-15, 1e-15)), SPAN, 0.05)
    assert effective_trials(grid, grid) == pytest.approx(2 * effective_trials(grid), rel=0.01)


@pytest.mark.parametrize("filled", [1.0, 0.4])
def test_an_oversampled_spectrum_of_white_noise_has_as_many_peaks_as_predicted(filled):
    samples, padding, level = 256, 8, 20.0
    used = round(samples * filled)
    noise = np.random.default_rng(0).standard_normal((4000, 2, 2 * used), np.float32).view(np.complex64)
    loudest = (np.abs(np.fft.fft(noise, padding * samples)) ** 2).sum(axis=1).max(axis=1) / used
    grid = grid_of(Axis(60, 1 / (padding * SPAN), range(padding * samples)), ONE, ONE)
    trials = Trials.of([grid], np.array([[START, START + filled * SPAN]])).at(level / 2)[0]
    assert trials < 0.5 * grid.templates
    assert -np.log(np.mean(loudest < level)) == pytest.approx(trials * chi2.sf(level, 4), rel=0.15)
