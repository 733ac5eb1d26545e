import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable

import nbdask
from nbdask.campaign.result import CampaignResult
from nbdask.campaign.rows import Row
from tests.report.scenes import PULSAR, with_line, with_signal


@pytest.fixture(params=["ecsv", "fits"])
def written(request, tmp_path):
    """A table as it comes back from a file, which must have lost no number and no unit."""

    def write_and_read(table):
        table.write(path := tmp_path / f"table.{request.param}")
        options = {"mask_invalid": False, "character_as_bytes": False} if request.param == "fits" else {}
        back = QTable.read(path, **options)
        assert back.colnames == table.colnames
        for name in (each for each in table.colnames if table[each].dtype.kind != "U"):
            assert back[name].unit == table[name].unit
            np.testing.assert_array_equal(back[name], table[name])
        return back

    return write_and_read


@pytest.fixture(scope="module")
def vetoed():
    return nbdask.Search(with_line(3e-24), PULSAR, band=0.002, distance=2).run(scheduler="threads")


def test_candidates_have_units_and_the_names_of_their_vetoes(vetoed, written):
    table, first = written(vetoed.candidate_table()), vetoed["candidates"][0]
    assert table["frequency"][0] == first["frequency"] * u.Hz
    assert table["psi_high"][0] == first["intervals"]["psi"][1] * u.rad
    assert (table["h0"][0], table["H0"][0]) == (first["h0"], first["H0"])
    assert list(table["status"]) == ["vetoed"] * len(vetoed["candidates"]) + ["noise"]
    assert table["vetoes"][0].split(" | ") == [c["name"] for c in first["checks"] if c["outcome"] == "vetoed"]
    about = {key.lower(): value for key, value in table.meta.items()}
    assert (about["pulsar"], about["ref_gps"]) == (PULSAR.name, vetoed["reference_gps"])


def test_sub_band_limits_have_units(vetoed, written):
    table = written(vetoed.sub_band_table())
    np.testing.assert_array_equal(table["h0"], vetoed.sub_bands()["h0"])
    assert [table[name].unit for name in ("low", "Q22", "depth")] == [u.Hz, u.kg * u.m**2, u.Hz**-0.5]


def test_a_transient_has_its_window(written):
    data = with_signal(3e-24)
    window = {"transient": "rect", "onset": (data.start, data.start + 3600), "duration": ("1d", "2d")}
    table = written(nbdask.Search(data, PULSAR, band=0.002, **window).run(quick=True).candidate_table())
    assert [table[name].unit for name in ("onset_gps", "duration", "duration_low")] == [u.s] * 3


def test_a_campaign_with_a_failed_search_can_be_written(written):
    done = Row("A", "A", "no signal", 59.9, 60.1, 10**10, 0.5, 1e-25, distance_kpc=2.0, warnings=("a", "b"))
    table = written(CampaignResult("out", (done, Row("γ", "B", "failed", error="no\ndata")), "Café").table())
    assert (table["frequency_low"][0], table["distance_kpc"][0]) == (59.9 * u.Hz, 2 * u.kpc)
    assert (table["warnings"][0], table["name"][1], table["error"][1]) == ("a | b", r"\u03b3", r"no\ndata")
    assert np.isnan(table["h0_limit"][1])
