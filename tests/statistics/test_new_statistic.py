"""A detection statistic that is defined outside the package goes through the whole pipeline."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from scipy.stats import chi2

import nbdask
from nbdask.statistics.coherent import Coherent
from workflows.scenes import Scene, too_many

SCENE = Scene(days=5, band=4e-3)
REGION = {"frequency": (59.998, 60.002), "spindown": (-3.3e-11, 3.3e-11)}


@dataclass(frozen=True)
class PlusOnly(Coherent):
    """2·|X·A⁺|²/M₊₊: one polarisation, and so two degrees of freedom."""

    name = "plus"
    vetoes = ("stationary_line", "growth")

    def mixing(self, matrix):
        return np.array([[np.sqrt(2 / matrix[0, 0]), 0], [0, 0]])


def search(data, statistic, out=None, **options):
    return nbdask.Search(data, SCENE.pulsar, statistic=statistic, **REGION).run(out, **options)


@pytest.fixture(scope="module")
def noise():
    return SCENE.observe(0)


@pytest.fixture(scope="module")
def stored(noise, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plus") / "out"
    return search(noise, PlusOnly(), folder), folder


def test_it_is_searched_and_stored(stored):
    grid = xr.open_zarr(stored[1] / "search.zarr")
    assert grid.attrs["statistic"] == "plus"
    values = grid["statistic"].values
    assert (values.mean(), values.var()) == pytest.approx(chi2.stats(2), rel=0.1)


def test_its_threshold_is_that_of_two_degrees_of_freedom(stored):
    result = stored[0]
    thresholds, loudest = result["thresholds"], result["loudest"]
    assert thresholds["paper"] == pytest.approx(chi2.isf(0.01005 / result["templates"], 2), rel=1e-4)
    assert loudest["p_value"] == pytest.approx(chi2.sf(loudest["statistic"], 2), rel=1e-5)
    assert not result["detected"]


def test_it_is_resumed_and_not_taken_for_another_statistic(noise, stored):
    result, folder = stored
    again = search(noise, PlusOnly(), folder)
    assert again["chunks"]["reused"] == again["chunks"]["total"]
    assert again["upper_limit"] == result["upper_limit"]
    with pytest.raises(nbdask.InputError, match="statistic"):
        search(noise, "2F", folder)


def test_its_limit_holds_for_signals_that_are_searched_for(noise, stored):
    limit, rng = stored[0]["upper_limit"], np.random.default_rng(0)

    def missed(h0):
        signal = SCENE.random_signal(noise, 1, rng)
        signal = replace(signal, amplitude=replace(signal.amplitude, h0=h0))
        grid = nbdask.Search(SCENE.with_signal(noise, signal), SCENE.pulsar, statistic=PlusOnly(), **REGION)
        near = grid.dataset()["statistic"].sel(
            frequency=slice(signal.frequency - 5e-5, signal.frequency + 5e-5)
        )
        return bool(near.max() < limit["loudest_statistic"])

    assert not too_many(sum(missed(limit["h0"]) for _ in range(30)), 30, 0.05)
    assert too_many(sum(missed(limit["h0"] / 2) for _ in range(30)), 30, 0.05)


def test_it_is_reported(stored):
    folder = stored[1]
    assert json.loads((folder / "result.json").read_text())["settings"]["statistic"] == "plus"
    assert "threshold on plus" in (folder / "report.html").read_text("utf-8")


def test_it_detects_its_own_polarisation_with_its_own_vetoes(noise):
    plus, cross = (SCENE.signal(nbdask.Amplitude(1e-24, 0, psi, 0), 1e-3) for psi in (0, np.pi / 4))
    found = search(SCENE.with_signal(noise, plus), PlusOnly(), quick=True)
    assert found["detected"]
    assert found["loudest"]["frequency"] == pytest.approx(60.001, abs=1e-6)
    assert [each["name"] for each in found["loudest"]["checks"]] == ["stationary line", "growth"]
    at_template = {"frequency": 60.001, "method": "nearest"}
    other = search(SCENE.with_signal(noise, cross), PlusOnly(), quick=True).dataset()["statistic"]
    assert other.sel(**at_template).max() < 0.1 * found["loudest"]["statistic"]
