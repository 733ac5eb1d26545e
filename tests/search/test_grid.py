import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning, Pulsar
from nbdask.models.coherent.model import CoherentSettings
from nbdask.problem import define_model
from nbdask.search.parameters import LAMBDA, MU
from nbdask.timing.template import central_lambda
from tests.sources import START, pulsar

DAY, YEAR = 86_400, 365.25 * 86_400


def layouts(source, span, **settings):
    return define_model(source, CoherentSettings(**settings), START, START + span).layouts


def centred(span, **keys):
    """A pulsar whose values hold at the middle of the data."""
    return pulsar(PEPOCH=44244 + (START + span / 2 + 51.184) / DAY, **keys)


@pytest.mark.parametrize(
    ("f0", "f1", "days", "lambdas"),
    [(29.73, -3.7e-10, 90, 30), (29.73, -3.7e-10, 94.2, 33), (11.19, -1.57e-11, 90, 3)],
)
def test_the_papers_grid_has_the_papers_counts_for_the_crab_and_vela(f0, f1, days, lambdas):
    span = days * DAY
    grid = layouts(centred(span, F0=f0, F1=f1), span, grid="paper", band=0.02)[0].grid
    assert (len(grid.frequency), len(grid[LAMBDA]), len(grid[MU])) == (
        round(0.02 * span),
        lambdas,
        1,
    )
    assert grid.frequency.step == 1 / span
    assert 2 * (2 * f0 + 0.01) * grid[LAMBDA].step == pytest.approx(1 / (2 * span**2), rel=1e-9, abs=0)


@pytest.mark.parametrize(("f2", "bins"), [(0.5e-20, 1), (0.5e-19, 6)])
def test_a_second_order_axis_appears_when_it_needs_more_than_one_bin(f2, bins):
    grid = layouts(centred(YEAR, F0=30, F1=-0.5e-10, F2=f2), YEAR, grid="paper", delta=1e-3)[0].grid
    assert len(grid[MU]) == bins
    assert len(grid[LAMBDA]) == pytest.approx(400, abs=2)


@given(
    days=st.floats(1, 700), low=st.floats(10, 2000), width=st.floats(0, 0.5),
    spindown=st.floats(-1e-9, 1e-10), spread=st.floats(0, 1e-10), mismatch=st.floats(0.005, 0.3),
)  # fmt: skip
def test_the_fine_grid_covers_the_ranges_at_every_frequency(days, low, width, spindown, spread, mismatch):
    span, frequency, spindowns = days * DAY, (low, low + width), (spindown, spindown + spread)
    grid = layouts(pulsar(), span, frequency=frequency, spindown=spindowns, mismatch=mismatch)[0].grid
    assert grid.frequency.step == 1 / (2 * (START + span - START))
    assert grid.frequency.first - frequency[0] <= 0.501 * grid.frequency.step
    assert frequency[1] - grid.frequency.last <= 0.501 * grid.frequency.step
    for f in frequency:
        searched = 2 * f * (central_lambda(grid.phase_model) + grid[LAMBDA].values)
        for wanted in (*spindowns, np.mean(spindowns)):
            assert np.pi**2 * np.abs(searched - wanted).min() ** 2 * span**4 / 180 <= 1.001 * mismatch


@pytest.mark.parametrize("kind", ["fine", "paper"])
def test_the_par_files_own_values_are_on_the_grid(kind):
    grid = layouts(pulsar(), 100 * DAY, grid=kind)[0].grid
    assert np.abs(grid.frequency.values - 2 * grid.phase_model.frequency).min() < 1e-13
    assert 0 in grid[LAMBDA].values


@given(
    days=st.floats(0.1, 700), band=st.floats(1e-7, 3), spread=st.floats(0, 1e-12),
    keep=st.sampled_from(["grid", "peaks"]), sub_band=st.sampled_from([1e-6, 1e-4, 0.01]),
)  # fmt: skip
def test_chunks_tile_the_grid_within_slices_and_sub_bands(days, band, spread, keep, sub_band):
    settings = {"band": band, "spindown": (-spread, 0), "keep": keep, "sub_band": sub_band}
    (layout,) = layouts(pulsar(F1=0), days * DAY, **settings)
    assert layout.slice_bins % layout.chunk_bins == 0
    assert layout.chunk_bins % layout.sub_band == 0
    assert sum(part.templates for part in layout.slices) == layout.grid.templates
    assert sum(layout.chunk(index).templates for index in layout.chunk_indices()) == layout.grid.templates


def test_a_directed_search_needs_a_frequency_and_says_when_it_has_no_spindown_range():
    with pytest.raises(InputError, match="--frequency"):
        layouts(Pulsar.directed(1, 0.5), DAY)
    with pytest.warns(InputWarning, match="--spindown"):
        layouts(Pulsar.directed(1, 0.5), DAY, frequency=(50, 51))


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"frequency": (60, 59)}, "--frequency 60.0 59.0 is a reversed"),
        ({"spindown": (1e-13, -1e-13)}, "--spindown .* reversed"),
        ({"band": -1}, "--band"),
        ({"band": float("nan")}, "--band"),
        ({"band": 200}, "reaches zero"),
        ({"band": 0.1, "delta": 1e-3}, "--band and --delta"),
        ({"p_threshold": 1}, "--p-threshold"),
        ({"statistic": "G"}, "S, 2F"),
        ({"spindown": (-1e-3, 0)}, "Narrow --spindown"),
    ],
)
def test_bad_settings_are_named(settings, named):
    with pytest.raises(InputError, match=named):
        layouts(pulsar(), DAY, **settings)


@pytest.mark.parametrize(("parameter", "order"), [(LAMBDA, 2), (MU, 3)])
def test_half_a_step_of_the_fine_grid_loses_the_mismatch(parameter, order):
    grid = layouts(centred(YEAR), YEAR, mismatch=0.01)[0].grid
    time = np.linspace(-YEAR / 2, YEAR / 2, 10_001)
    cycles = grid.frequency.last * grid[parameter].step / 2 * time**order
    assert 1 - abs(np.exp(2j * np.pi * cycles).mean()) ** 2 == pytest.approx(0.01, rel=0.02)


def test_an_absolute_range_of_the_second_spindown_is_covered_and_no_more():
    (layout,) = layouts(centred(YEAR, F1=0), YEAR, band=0.001, second_spindown=(1e-20, 3e-20))
    # The phase f·μ·t³ is f̈·t³/6.
    second_spindowns = 6 * 59.2 * layout.grid[MU].values
    half_step = np.diff(second_spindowns).mean() / 2
    assert second_spindowns[[0, -1]] == pytest.approx([1e-20, 3e-20], abs=half_step)


def test_settings_take_astropy_quantities():
    from astropy import units

    given = CoherentSettings(band=4 * units.mHz, spindown=[-8.64e-9, 0] * units.Hz / units.day)
    assert (given.band, *given.spindown) == pytest.approx((0.004, -1e-13, 0), rel=1e-12, abs=0)
