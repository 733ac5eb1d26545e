"""The real TEMPO2, from the detector's time to the star's phase, with nothing of ours in between."""

import numpy as np
import pytest

from tests.timing.solutions import IFUNC, ISOLATED, KEPLER, MASSES, OUTER, ROUND, SOLUTIONS, SPIN, pulsar
from tests.timing.tempo2_oracle import run_tempo2, tempo2_rotations

GPS = 1_126_000_000 + np.sort(np.random.default_rng(0).uniform(0, 3.2e7, 200)).round()
OWN = ISOLATED + "EPHVER 5\n"
TCB = ISOLATED.replace("TDB", "TCB")
SECULAR = "OMDOT 0.8\nGAMMA 0.004\nA1DOT 3e-13\n"
SERIES = "FB0 3.6e-6\nFB1 -2e-19\nFB2 2e-27\nFB3 -4e-35"
WIDE = "A1 1296\nPB 236.7\nT0 57400\nECC 0.87\nOM 138\nOMDOT 1e-3\nA1DOT 2e-10\nPBDOT 1e-8\n"
SHARED = "isolated|proper motion and parallax|ecliptic|glitches|waves|DD, eccentric|DDS|DDK|T2 as DDK|TCB"

CASES = {name: SOLUTIONS[name] for name in SHARED.split("|")} | {
    "IFUNC, sinc": ISOLATED + "SIFUNC 1 0\n" + IFUNC,
    "BT": ISOLATED + "BINARY BT\n" + KEPLER + SECULAR + "PBDOT -2.4\n",
    "BTX": ISOLATED + "BINARY BTX\n" + KEPLER.replace("PB 3.21", SERIES) + SECULAR,
    "DD": ISOLATED + "BINARY DD\n" + KEPLER + SECULAR + "EDOT 2e-14\nM2 1.3\nSINI 0.99\n",
    "DDH": ISOLATED + "BINARY DDH\n" + KEPLER + "H3 3e-6\nSTIG 0.8\n",
    "DDGR": OWN + "BINARY DDGR\n" + MASSES + "XPBDOT 2e-13\n",
    "DDGR, TCB": TCB + "BINARY DDGR\n" + MASSES,
    "DDGR with its derived values": OWN + "BINARY DDGR\n" + MASSES + "OMDOT 16.9\nPBDOT -1.25e-12\n",
    "T2 with MTOT": ISOLATED + "BINARY T2\n" + MASSES + "XOMDOT 0.01\n",
    "T2, two orbits": ISOLATED + "BINARY T2\n" + KEPLER + OUTER,
    "MSS": ISOLATED + "BINARY MSS\n" + WIDE,
    "ELL1": ISOLATED + "BINARY ELL1\n" + ROUND + "EPS1DOT 2e-13\nEPS2DOT -1e-13\n",
    "ELL1H with STIG": OWN + "BINARY ELL1H\n" + ROUND + "H3 3e-6\nSTIG 0.8\n",
    "ELL1H with STIG, TCB": TCB + "BINARY ELL1H\n" + ROUND + "H3 3e-6\nSTIG 0.8\n",
    "ELL1k": ISOLATED + "BINARY ELL1k\n" + ROUND + "OMDOT 12\n",
    "P0 and P1": ISOLATED.replace("F0 211.123456789012345\nF1 -1.5e-15", "P0 0.00473656511317\nP1 0.033"),
    "decimals in every field": SPIN + "RAJ 9.500000:11.500000:7.25\nDECJ -0.000000:5.500000:48.5\n",
    "EPHVER TEMPO2": ISOLATED.replace("UNITS TDB", "EPHVER TEMPO2"),
}


def difference(folder, text, tempo2_text=None):
    """In seconds. At 211 Hz, a microsecond is 0.0002 cycles."""
    star = pulsar(text)
    expected = tempo2_rotations(folder, tempo2_text or text, GPS, star.frequency)
    return np.abs(star.rotations(GPS, "H1") - expected).max() / star.frequency


@pytest.mark.parametrize("name", CASES)
def test_rotations_agree_to_half_a_microsecond_over_a_year(tmp_path, name):
    assert difference(tmp_path, CASES[name]) < 5e-7


def test_linear_ifunc_terms_agree_but_for_the_time_at_which_they_are_read(tmp_path):
    """TEMPO2 reads the table at the detector's UTC, within 570 s of the star's time that we use."""
    steepest = 0.035 / (80 * 86_400)
    assert difference(tmp_path, SOLUTIONS["IFUNC"]) < 570 * steepest + 5e-7


def test_omdot_and_edot_in_ell1_are_the_rates_of_eps1_and_eps2_that_they_imply(tmp_path):
    """TEMPO2 lacks these keys in ELL1. To first order, ε̇₁ = ε₂·ω̇ + ε₁·ė/e and ε̇₂ = −ε₁·ω̇ + ε₂·ė/e."""
    orbit = ISOLATED + "BINARY ELL1\n" + ROUND.replace("A1 1.9", "A1 3")
    advance, growth = np.radians(0.3) / 31_557_600, 1e-14 / np.hypot(5e-5, 8e-5)
    rates = f"EPS1DOT {-8e-5 * advance + 5e-5 * growth}\nEPS2DOT {-5e-5 * advance - 8e-5 * growth}\n"
    assert difference(tmp_path, orbit + "OMDOT 0.3\nEDOT 1e-14\n", orbit + rates) < 5e-7
    assert difference(tmp_path, orbit + "OMDOT 0.3\nEDOT 1e-14\n", orbit) > 4e-6


@pytest.mark.parametrize(
    "name", ["DDGR", "IFUNC, sinc", "ELL1k", "ELL1H with STIG", "BTX", "ecliptic", "TCB"]
)
def test_the_par_file_that_tempo2_writes_gives_the_same_phase(tmp_path, name):
    run_tempo2(tmp_path, CASES[name], GPS, "-outpar", "written.par")
    written = pulsar((tmp_path / "written.par").read_text())
    assert np.abs(written.rotations(GPS, "H1") - pulsar(CASES[name]).rotations(GPS, "H1")).max() / 211 < 5e-7
