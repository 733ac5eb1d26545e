import numpy as np
import pytest

import nbdask
from nbdask.report.map_plot import in_spindown
from nbdask.store.evidence import GridMap
from tests.report.scenes import PULSAR, with_signal


@pytest.fixture(scope="module")
def result():
    return nbdask.Search(with_signal(), PULSAR, band=0.002, spindown=(-5e-11, 3e-11)).run(scheduler="threads")


def test_every_figure_names_its_pulsar_and_shows_in_jupyter(result):
    figures = result.plots()
    assert {"map", "loudest", "posterior", "noise-in-time"} <= figures.keys()
    assert all(PULSAR.name in each.get_suptitle() for each in figures.values())
    assert figures["map"]._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(nbdask.InputError, match=r"no figure 'upper-limit'\. It has: .*map"):
        result.plot("upper_limit")


def test_the_map_has_the_signal_at_its_offset_and_spin_down(result):
    axes = result.plot().axes[1]
    assert (axes.get_xlabel()[:12], axes.get_ylabel()) == ("f − f₀ (mHz)", "ḟ (10⁻¹¹ Hz/s)")
    image, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
    rows, columns = np.nonzero(image == image.max())
    assert left + (right - left) * (columns.mean() + 0.5) / image.shape[1] == pytest.approx(0.4, abs=0.1)
    assert bottom + (top - bottom) * (rows.mean() + 0.5) / image.shape[0] == pytest.approx(0, abs=0.6)
    assert axes.lines[0].get_xydata()[0] == pytest.approx([0, -2e-4], abs=1e-6)


def test_the_colour_bar_is_in_the_units_of_the_statistic_and_follows_the_image(result):
    _, axes, bar = result.plot().axes
    axes.images[0].set_clim(10, 20)
    assert (bar.get_ylabel(), bar.get_ylim()) == ("S", pytest.approx((10, 20)))


def test_a_row_of_one_lambda_slants_and_no_pixel_is_lost():
    values = np.arange(12.0).reshape(3, 4)
    edges, drawn = in_spindown(GridMap(np.array([99, 100, 101, 102.0]), np.linspace(-1.01, -0.99, 5), values))
    middles = (edges[1:] + edges[:-1]) / 2
    assert set(drawn[np.isfinite(drawn)]) == set(values.ravel())
    assert middles[drawn[2] == 8].mean() == pytest.approx(2 * 101.5 * -1.0075, abs=0.05)


def test_one_lambda_gives_a_line_and_not_stripes():
    figure = nbdask.Search(with_signal(), PULSAR, band=0.002).run(quick=True).plot()
    assert [len(axes.images) for axes in figure.axes] == [0]
