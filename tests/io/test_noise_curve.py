import numpy as np
import pytest

import nbdask
from nbdask.io.noise_curve import noise_curves

CURVE = "10 1e-20\n1000 1e-24\n"


def at(tmp_path, text, frequency=100.0, encoding="utf-8"):
    (tmp_path / "curve.txt").write_text(text, encoding)
    return noise_curves(tmp_path / "curve.txt", ["H1"])["H1"].at(np.array([frequency]))[0]


@pytest.mark.parametrize(
    "text",
    [
        CURVE,
        "10 1e-20 low end\n1000 1e-24\n",
        "10 1e-20 at the wall, near 10 Hz\n1000 1e-24 (shot noise)\n",
        "frequency,ASD,note\n10,1e-20,low end\n1000,1e-24,\n",
        "# f asd\r\n1000 1e-24\r\n10 1e-20\r\n",
        "ASD,frequency (Hz)\n1e-20,10\n1e-24,1000\n",
        "0 0\n5 inf\n10,0;1,0E-20".replace(" ", ";") + "\n1000;1e-24\n",
    ],
)
def test_a_curve_is_a_power_law_between_its_rows_however_it_was_saved(tmp_path, text):
    assert at(tmp_path, text, encoding="utf-16") == pytest.approx(1e-22, rel=1e-9, abs=0)


def test_a_power_density_is_known_by_its_size(tmp_path):
    with pytest.warns(nbdask.InputWarning, match="taken as Sₙ"):
        assert at(tmp_path, "10 1e-40\n1000 1e-48\n") == pytest.approx(1e-22, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "two rows"),
        ("n/a 1e-19\n" + CURVE, "line 1: 'n/a'"),
        ("10 1e-20 2e-20\n1000 1e-24 2e-24\n", "3 columns"),
        ("10 1e-20\n1000 -1e-24\n", "line 2"),
        ("1e-20 10\n1e-24 1000\n", "no curve"),
        ("200 1e-20\n1000 1e-24\n", "runs from 200 to 1000 Hz"),
    ],
)
def test_a_file_that_is_no_curve_for_the_band_is_refused(tmp_path, text, words):
    with pytest.raises(nbdask.InputError, match=f"curve.txt.*{words}"):
        at(tmp_path, text)


@pytest.mark.parametrize("level", [0, -1e-23, "nan", "1e-23x"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(nbdask.InputError, match=str(level)):
        noise_curves(level, ["H1"])


@pytest.mark.parametrize(
    "text",
    [
        "10 1e-20 0\n1000 1e-24 0\n",
        "# frequency(Hz) strain(/rtHz) seismic thermal\n10 1e-20 1e-21 1e-22\n1000 1e-24 1e-26 1e-25\n",
        "Frequency [Hz],Seismic noise,Total noise\n10,1e-21,1e-20\n1000,1e-26,1e-24\n",
        "10 6e-21 8e-21 1e-20\n1000 8e-25 6e-25 1e-24\n",
        "f PSD ASD\n10 1e-40 1e-20\n1000 1e-48 1e-24\n",
        "freq,L1 ASD,H1 ASD\n10,3e-20,1e-20\n1000,3e-24,1e-24\n",
        "frequency [kHz],ASD [1/√Hz]\n0.01,1e-20\n1,1e-24\n",
    ],
)
def test_the_whole_noise_is_found_among_more_columns_and_in_the_headers_units(tmp_path, text):
    assert at(tmp_path, text) == pytest.approx(1e-22, rel=1e-9, abs=0)


@pytest.mark.parametrize("header", ["f early mid late", "f L1 V1 K1", ""])
def test_several_curves_in_one_file_are_not_guessed_between(tmp_path, header):
    with pytest.raises(nbdask.InputError, match="which of these 4 columns is the noise of H1"):
        at(tmp_path, f"{header}\n10 4e-20 2e-20 1e-20\n1000 4e-24 2e-24 1e-24\n")
