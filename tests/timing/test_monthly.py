"""A monthly ephemeris that is made from a known solution gives that solution back."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.time import Time

import nbdask
from nbdask import InputError
from nbdask.physics.constants import DAY, GPS_ORIGIN_MJD
from nbdask.timing.parfile import parse_par
from nbdask.timing.solar_system import Observer, barycentric_delay
from tests.sources import pulsar

pytestmark = pytest.mark.filterwarnings("ignore:.*(dubious year|leap.second)")
NOISY = {"RAJ": "05:34:31.972", "DECJ": "+22:00:52.07", "EPHEM": "DE200", "PEPOCH": 57700, "F2": 1.1e-20}
NOISY |= {"WAVE_OM": 0.02, "WAVE1": "0.01 0.02", "GLEP_1": 57810, "GLF0_1": 1e-6, "GLF1_1": -1e-13}
STAR = pulsar(**NOISY)


def gps_of(mjd):
    return (np.asarray(mjd, float) - float(GPS_ORIGIN_MJD)) * DAY


def row(first):
    """Across the leap second at MJD 57754."""
    day = first + 15
    _, frequency, spindown, second = map(float, STAR.spin_at(gps_of(day)))
    start = Time(day, format="mjd", scale="utc").gps
    emitted = start + barycentric_delay(Observer.at(np.array([start]), None, "DE200"), STAR.astrometry)[0]
    pulse = float(-STAR.spin_at(emitted)[0] % 1) / frequency / DAY
    spin = f"{frequency:.13f} {spindown:.5e} {second:.2e}".replace("e", "D")
    return (
        f"0531+21  05 34 31.972  22 00 52.07 {first} {first + 30} {day + pulse:.9f}  {spin} 0.5 J DE200 x\n"
    )


@pytest.fixture(scope="module")
def rows():
    return [row(first) for first in range(57660, 57900, 30)]


def test_the_rows_are_joined_in_phase_and_split_at_the_glitch(rows):
    joined = parse_par("PSR_B RA DEC\n" + "".join(rows[::-1]), "crab.gro")
    assert (joined.name, joined.glitch_gps) == ("J0534+2200", (pytest.approx(gps_of(57810), abs=1),))
    assert parse_par(joined.text, "its text") == joined
    gps = gps_of(np.linspace(57661, 57899, 400))
    assert np.abs(joined.rotations(gps, "H1") - STAR.rotations(gps, "H1")).max() < 0.01


def test_a_search_is_split_at_a_break_and_refused_where_there_are_no_rows(rows):
    joined = parse_par("".join(rows), "crab.gro")
    plan = nbdask.plan(joined, start=gps_of(57790), days=30, cost=False)
    assert (len(plan["stretches"]), plan["timing_status"]) == (2, "keeps phase")
    with pytest.raises(InputError, match=r"does not cover the data from 2017-05-2\d"):
        nbdask.plan(joined, start=gps_of(57890), days=30, cost=False)
    with pytest.raises(InputError, match="does not cover"):
        parse_par("".join(rows[:1] + rows[3:]), "crab.gro").rotations(gps_of([57670, 57720]), "H1")
    with pytest.raises(InputError, match=r"crab\.gro, line 2: this is not a row"):
        parse_par(rows[0] + rows[1][:70], "crab.gro")


def test_jodrell_bank_s_rows_give_the_crab_s_phase_and_its_targeted_limit_in_o1(reference_data):
    joined = nbdask.read_par(reference_data / "catalogue/crab.gro")
    fitted = nbdask.read_par(reference_data / "o1-crab/J0534+2200.par")
    gps = np.linspace(1_126_051_217, 1_137_254_417, 500)
    assert np.ptp(joined.rotations(gps, "H1") - fitted.rotations(gps, "H1")) < 0.03
    files = reference_data / "o1-crab/*.txt.gz"
    with pytest.raises(InputError, match="Give it with --heterodyne-par"):
        nbdask.open_data(files, heterodyne_par=joined, heterodyne_is_assumed=True)
    data = nbdask.open_data(files, heterodyne_par=fitted)
    limits = [nbdask.Search(data, each, band=1e-4).run()["targeted"]["h0_limit"] for each in (joined, fitted)]
    assert limits[0] == pytest.approx(limits[1], rel=0.1)


def test_a_detection_gives_no_par_file_that_would_be_read_as_one_row_of_the_ephemeris(rows, tmp_path):
    joined, start = parse_par("".join(rows), "crab.gro"), gps_of(57700)
    own = nbdask.Signal.from_par(joined, start)
    signal = replace(own, amplitude=nbdask.Amplitude(3e-24, 0.3, 0.2, 1.0))
    data = nbdask.simulate(signal, start=start, days=1, band=0.001, seed=1)
    result = nbdask.Search(data, joined, band=5e-4).run(tmp_path, quick=True)
    assert (result["detected"], result["detection_par"]) == (True, None)
    assert not (tmp_path / "detection.par").exists()
