import warnings

import pytest

import nbdask
from nbdask.io.open_data.valid_band import CALIBRATED
from tests.io.open_data.conftest import FIRST
from tests.io.open_data.stand_in import write_file
from tests.io.wideband.makers import SKY, white


def calibration_warnings(data, frequency):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nbdask.Search(data, SKY, frequency=(frequency, frequency + 0.02), spindown=(0, 0))
    return [text for each in caught if "not calibrated" in (text := str(each.message))]


@pytest.mark.parametrize("detector", CALIBRATED)
def test_a_band_that_reaches_past_either_end_gets_a_warning(tmp_path, detector):
    write_file(tmp_path, detector, FIRST, white(64, 16_384), 16_384, kilohertz=16)
    data, (low, high) = nbdask.open_data(tmp_path), CALIBRATED[detector]
    for frequency, side in ((low - 0.01, f"below {low}"), (high - 0.01, f"above {high}")):
        (message,) = calibration_warnings(data, frequency)
        assert f"{detector} are not calibrated {side} Hz" in message
    assert calibration_warnings(data, low) == calibration_warnings(data, high - 0.3) == []


@pytest.mark.filterwarnings("ignore::nbdask.InputWarning")
def test_the_warning_is_in_a_campaigns_own_row_and_goes_with_the_extracted_band(server, pars, tmp_path):
    data = f'data = "H1:gwosc:O3a"\ngwosc-host = "{server.url}"'
    (tmp_path / "two.toml").write_text(f'{data}\n[[pulsar]]\npar = "pars"\n')
    rows = nbdask.run_campaign(tmp_path / "two.toml", scheduler="threads", quick=True).rows
    assert ["not calibrated below 10 Hz" in " ".join(row.warnings) for row in rows] == [False, True]
    data = nbdask.open_data("H1:gwosc:O3a", gwosc_host=server.url)
    (store,) = nbdask.extract(data, SKY, tmp_path / "bands", frequency=(6, 6.02), spindown=(0, 0))
    assert calibration_warnings(nbdask.open_data(store.path), 6)


def test_simulated_data_get_no_warning():
    assert (
        calibration_warnings(
            nbdask.from_strain(white(4096, 32), detector="H1", start=FIRST, sample_rate=32), 6
        )
        == []
    )
