"""Each key that changes nbdask's phase, against the phase that LALSuite heterodynes with."""

import numpy as np
import pytest

from nbdask.errors import InputError
from nbdask.timing.par import keys
from nbdask.timing.par.lalsuite import as_lalsuite_reads
from nbdask.timing.phase_model import PhaseModel
from tests.timing.lal_oracle import lal_phase
from tests.timing.solutions import IFUNC, ISOLATED, KEPLER, OUTER, ROUND, WAVES, WAVEX, pulsar

START, FREQUENCY = 1_126_051_217, 29.625
GPS = START + 650_021.0 * np.arange(48)
STAR = ISOLATED.replace("211.123456789012345", str(FREQUENCY))
GLITCH = "GLEP_1 57400\n"
#: Each would move the phase by well over a microsecond, if it were used.
STAR_TERMS = [
    "F2 1e-24\nF10 1e-80",
    "PMRA 120\nPMDEC -70\nPOSEPOCH 54000",
    "PMELONG 120\nPMELAT -70\nPMLAMBDA 120\nPMBETA -70\nECL IERS1992",
    "ELONG 188.22\nELAT 3.005\nLAMBDA 188.22\nBETA 3.005\nRAJD 188.7366208\nDECJD -0.5000343",
    "PX 60",
    "PX -60",
    "PX 0.06 arcsec",
    "DIST 0.01",
    "DIST 2\nPX 60",
    "P0 0.03\nP1 1e-16\nPDOT 1e-16",
    GLITCH + "GLPH_1 0.1\nGLF0_1 2e-6\nGLF1_1 -1e-14\nGLF2_1 2e-21\nGLF0D_1 4e-7\nGLTD_1 12",
    GLITCH + "GLF0D2_1 4e-7\nGLTD2_1 40\nGLF0D3_1 4e-7\nGLTD3_1 80",
    "glep_12 57400\nglf0_12 1e-7",
    WAVES,
    WAVES.replace("WAVEEPOCH 56500\n", ""),
    "SIFUNC 2\n" + IFUNC,
    WAVEX,
    KEPLER,
]
ORBITS = {
    **{model: f"BINARY {model}\n{KEPLER}" for model in ("BT", "DD", "DDS", "MSS", "T2")},
    "BTX": f"BINARY BTX\n{KEPLER}FB0 3.6e-6\n",
    "ELL1": f"BINARY ELL1\n{ROUND}",
    "ELL1 with FB": f"BINARY ELL1\n{ROUND}FB0 2.7e-5\n",
    "T2 as ELL1": f"BINARY T2\n{ROUND}",
}
ORBIT_TERMS = [
    "",
    *(f"{key} 3e-13" for key in ("XDOT", "A1DOT")),
    *(f"{key} 1e-20" for key in ("X2DOT", "A1DOT2", "A2DOT", "A12DOT")),
    *(f"{key} 2e-14" for key in ("EDOT", "ECCDOT", "EPS1DOT", "EPS2DOT")),
    *(f"{key} 1e-4" for key in ("DR", "DTH", "DTHETA")),
    "PBDOT -2.4",
    "XPBDOT 2e-12",
    "FB1 -2e-19\nFB2 2e-27",
    "OMDOT 0.8",
    "LNEDOT 0.05",
    "GAMMA 0.004",
    "M2 1.3\nSINI 0.99",
    "M2 1.3\nSHAPMAX 4",
    "M2 1.3\nSINI KIN\nKIN 80",
    "M2 1.3\nMTOT 2.6\nXOMDOT 0.01",
    "H3 3e-6\nSTIG 0.8\nSTIGMA 0.8\nVARSIGMA 0.8",
    "H3 3e-6\nH4 2e-6\nNHARM 8\nNHARMS 8",
    "KIN 71\nKOM 33\nK96 Y",
    OUTER + "BINARY2 DD",
]


def error(folder, text):
    """The greatest difference from LALSuite's phase, in seconds."""
    star = pulsar(as_lalsuite_reads(text, "test.par"))
    cycles = PhaseModel(star, START).phase(GPS, "H1", 2.0) - lal_phase(folder, text, GPS, "TDB")
    return np.abs(cycles - np.rint(cycles)).max() / (2 * FREQUENCY)


@pytest.mark.parametrize("terms", STAR_TERMS)
def test_a_term_of_the_star_was_removed_just_as_lalsuite_removes_it(tmp_path, terms):
    assert error(tmp_path, f"{STAR}{terms}\n") < 1e-6


@pytest.mark.parametrize("terms", ORBIT_TERMS)
@pytest.mark.parametrize("model", ORBITS)
def test_a_term_of_the_orbit_was_removed_just_as_lalsuite_removes_it(tmp_path, model, terms):
    text = f"{STAR}{ORBITS[model]}{terms}\n"
    if "FB1" in terms and model in ("ELL1", "T2 as ELL1"):
        with pytest.raises(InputError, match="FB terms without FB0"):
            as_lalsuite_reads(text, "test.par")
    else:
        assert error(tmp_path, text) < 1e-6


@pytest.mark.parametrize(
    "orbit",
    [
        *(
            f"{ORBITS[model]}KIN 71\nKOM 33\nPMRA 120\nPMDEC -70\nPX 60\n"
            for model in ("BT", "DD", "DDS", "T2")
        ),
        ORBITS["DD"].replace("ECC", "E") + "TASC 55990\nEPS2 1e-3\n",
        ORBITS["ELL1"] + "T0 55990\nECC 0.01\nOM 30\n",
        ORBITS["BTX"].replace("FB0", "FB"),
        "BINARY T2\nPB 0.43\nA1 1.9\nTASC 55990.123\n",
    ],
)
def test_kopeikins_terms_and_mixed_elements_are_lalsuites(tmp_path, orbit):
    assert error(tmp_path, STAR.replace("RAJ", "RA").replace("DECJ", "DEC") + orbit) < 1e-6


@pytest.mark.parametrize(
    "orbit",
    [
        *(f"BINARY {model}\n{KEPLER}" for model in ("BT1P", "BTX", "DDK", "DDGR", "ELL1", "bt")),
        *(f"BINARY {model}\n{ROUND}" for model in ("ELL1H", "DD")),
        ORBITS["T2 as ELL1"].replace("EPS1 5e-5", "EPS1 0"),
        ORBITS["ELL1"] + "EPS1DOT 1e-8\n",
        ORBITS["MSS"] + "KIN 71\nKOM 33\nPMRA 120\n",
    ],
)
def test_an_orbit_that_lalsuite_misreads_is_refused(orbit):
    with pytest.raises(InputError, match=r"data\.hdf5: .* not known\. Give the strain"):
        as_lalsuite_reads(STAR + orbit, "data.hdf5")


def test_every_key_of_an_orbit_and_every_alias_is_tried_here():
    tried = {
        line.split()[0]
        for line in "\n".join([*STAR_TERMS, *ORBITS.values(), *ORBIT_TERMS]).split("\n")
        if line
    }
    assert set(keys._ONE_ORBIT.pattern.split("|")) - {r"FB\d+"} <= set(map(keys.standard_key, tried))
    # LALSuite crashes on the first three. The others replace a key, and are tried in other tests.
    assert set(keys._ALIASES) - tried == {"WAVE_EPOCH", "P", "F", "RA", "DEC", "E", "FB"}
