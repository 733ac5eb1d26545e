"""``simulate`` with a par file's amplitude keys, against the signal that LALSuite makes from that file."""

import json

import lal
import lalpulsar
import numpy as np
import pytest

import nbdask
from nbdask.cli.main import main
from nbdask.io.opening import open_data
from nbdask.timing.phase_model import PhaseModel
from tests.timing.lal_oracle import lal_ephemeris, lal_time_corrections
from tests.timing.solutions import ISOLATED, KEPLER, pulsar

START = 1_238_166_018
STAR = ISOLATED.replace("211.123456789012345", "29.625")
KEYS = "H0 1e-23\nCOSIOTA -0.7\nPSI 0.4\nPHI0 1.1\n"


def simulated(folder, capsys, text, *options):
    (folder / "star.par").write_text(text)
    command = f"simulate --par {folder}/star.par --out {folder}/data.zarr --days 1 --detector H1 --noise 0"
    assert main([*command.split(), "--band", "0.001", "--json", *options]) == 0
    return json.loads(capsys.readouterr().out)["signal"]


def lal_signal(path, gps, units):
    """LALSuite's signal, heterodyned with the par file's own phase."""
    times = lalpulsar.CreateTimestampVector(len(gps))
    for index, time in enumerate(gps):
        times.data[index] = lal.LIGOTimeGPS(time)
    star, site = lalpulsar.ReadTEMPOParFile(str(path)), lal.cached_detector_by_prefix["H1"]
    ra, dec = (lalpulsar.PulsarGetREAL8Param(star, key) for key in ("RAJ", "DECJ"))
    response = lalpulsar.DetResponseLookupTable(gps[0], site, ra, dec, 2880, 60)
    tables = (
        lal_ephemeris("DE440"),
        lal_time_corrections(units),
        getattr(lalpulsar, f"TIMECORRECTION_{units}"),
    )
    return lalpulsar.HeterodynedPulsarGetModel(
        star, star, 2.0, 1, 0, 0, times, *[None, 1] * 4, response, *tables
    ).data.data


@pytest.mark.parametrize(
    "text",
    [
        STAR + KEYS,
        STAR.replace("TDB", "TCB") + "BINARY DD\n" + KEPLER + KEYS,
        STAR + "H0 2e-24\nIOTA 0.9\nPSI -1.3\n",
    ],
    ids=["isolated", "binary in TCB", "IOTA and no PHI0"],
)
def test_the_injected_signal_is_lalsuites(tmp_path, capsys, text):
    simulated(tmp_path, capsys, text)
    (series,) = open_data(tmp_path / "data.zarr").read(nbdask.Signal.from_par(pulsar(text), START).band())
    cycles = series.heterodyne.turns(series.gps, "H1") - PhaseModel(pulsar(text), START).phase(
        series.gps, "H1", 2
    )
    found = series.samples * np.exp(2j * np.pi * cycles)
    expected = lal_signal(tmp_path / "star.par", series.gps, pulsar(text).units)
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


def test_an_option_replaces_only_its_own_key(tmp_path, capsys):
    signal = simulated(tmp_path, capsys, STAR + KEYS, "--h0", "0", "--psi", "0.1")
    amplitude = nbdask.Signal.from_par(pulsar(STAR + KEYS), signal["reference_gps"]).amplitude
    assert [signal[key] for key in ("h0", "cos_iota", "psi", "phase")] == [0, -0.7, 0.1, amplitude.phase]
    assert amplitude.h0 == 1e-23


def test_amplitudes_that_are_not_injected_get_a_warning():
    with pytest.warns(nbdask.InputWarning, match="C22 in .* only H0"):
        nbdask.Signal.from_par(pulsar(STAR + "C22 1e-24\nC21 0"), START)


@pytest.mark.parametrize(
    ("keys", "message"), [("IOTA 60\nCOSIOTA 0.5", "disagree"), ("COSIOTA 60", "COSIOTA from -1 to 1")]
)
def test_an_impossible_inclination_is_refused(keys, message):
    with pytest.raises(nbdask.InputError, match=message):
        nbdask.Signal.from_par(pulsar(STAR + keys), START)
