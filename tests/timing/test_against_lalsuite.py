import numpy as np
import pytest

from nbdask.physics.detectors import DETECTORS
from nbdask.timing.astrometry import sky_angles
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.solar_system import Observer
from tests.timing.lal_oracle import lal_delay, lal_phase
from tests.timing.solutions import (
    GLITCHES,
    ISOLATED,
    KEPLER,
    ROUND,
    WAVES,
    pulsar,
)

SKY = [(1.46, 0.38), (2.25, -0.79), (0.0, np.pi / 2), (3.0, -np.pi / 2), (1.5 * np.pi, 1.1617)]
YEAR = 80_021.0 * np.arange(395)
O1, O3, O4 = 1_126_051_217, 1_238_166_018, 1_368_975_618


def delay(gps, detector, ra, dec):
    return PhaseModel(Pulsar.directed(ra, dec), gps[0]).tau(gps, detector) - (gps - gps[0])


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("start", [640_000_000, O1, O4, 1_860_000_000])
def test_barycentring_agrees_to_a_microsecond_over_a_year(detector, start):
    gps = start + YEAR
    for ra, dec in SKY:
        assert np.abs(delay(gps, detector, ra, dec) - lal_delay(gps, detector, ra, dec)).max() < 1e-6


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("start", [O1, O3, O4])
def test_barycentring_agrees_with_the_short_series_of_compute_fstat_to_five_microseconds(detector, start):
    gps = start + YEAR
    for ra, dec in SKY:
        expected = lal_delay(gps, detector, ra, dec, tabulated=False)
        assert np.abs(delay(gps, detector, ra, dec) - expected).max() < 5e-6


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("solar_radii", [0.0, 0.5, 1.0, 1.05])
def test_barycentring_agrees_at_the_suns_limb_and_behind_it(detector, solar_radii):
    ra, dec = sky_angles(-Observer.at(np.array([float(O3)]), detector, "DE440").from_sun[0])
    dec += solar_radii * 4.65e-3 / np.cos(0.4)
    gps = O3 + 400.0 * np.arange(-200, 200)
    assert np.abs(delay(gps, detector, ra, dec) - lal_delay(gps, detector, ra, dec)).max() < 1e-6


def test_the_ephemeris_that_the_par_file_names_is_used():
    gps = O1 + YEAR
    star = pulsar("RAJD 83\nDECJD 22\nF0 1\nUNITS TDB\nEPHEM DE200")
    found = PhaseModel(star, O1).tau(gps, "H1") - (gps - O1)
    assert np.abs(found - lal_delay(gps, "H1", star.ra, star.dec, "DE200")).max() < 1e-6
    assert np.ptp(found - lal_delay(gps, "H1", star.ra, star.dec, "DE440")) > 2e-5


@pytest.mark.parametrize("units", ["TDB", "TCB"])
@pytest.mark.parametrize(
    "terms",
    ["", GLITCHES.replace("_10", "_3"), WAVES, "BINARY DD\n" + KEPLER, "BINARY ELL1\nOMDOT 12\n" + ROUND],
    ids=["spin", "glitches", "waves", "orbit", "ELL1 with OMDOT"],
)
def test_the_phase_itself_is_the_one_that_lalsuite_heterodynes_with(tmp_path, units, terms):
    text = ISOLATED.replace("TDB", units).replace("211.123456789012345", "29.625") + terms
    gps = O1 + YEAR
    error = PhaseModel(pulsar(text), O1).phase(gps, "H1", 2.0) - lal_phase(tmp_path, text, gps, units)
    assert np.abs(error - np.rint(error)).max() / (2 * 29.625) < 1e-6
