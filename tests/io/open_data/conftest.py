import numpy as np
import pytest

from nbdask.io.open_data import server as client
from tests.io.open_data.stand_in import StandIn, file_name, write_file
from tests.io.wideband.makers import tone, white

#: The files claim 4 kHz, as GWOSC's do, but are sampled slowly so that they are small.
RATE, SECONDS, FIRST = 32, 4096, 1_238_167_552
#: The numbers of each detector's files. H1 has a gap.
NUMBERS = {"H1": [0, 1, 2, 4, 5], "L1": [1, 2, 3, 4]}


def name_of(detector, number):
    return file_name(detector, "O3a", FIRST + number * SECONDS, SECONDS)


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """Noise and a weak line. The quality flags cut both ends of the run, a file, and a part of one."""
    folder = tmp_path_factory.mktemp("archive")
    failing = {
        ("H1", 0): slice(700),
        ("H1", 5): slice(3000, None),
        ("L1", 2): slice(None),
        ("L1", 3): slice(50, 900),
    }
    for seed, (detector, numbers) in enumerate(NUMBERS.items()):
        whole = white(6 * SECONDS, RATE, seed) + tone(6 * SECONDS, RATE, 11.003, 3e-25)
        for number in numbers:
            mask = np.full(SECONDS, 127, np.uint32)
            mask[failing.get((detector, number), slice(0))] = 1
            write_file(folder, detector, FIRST + number * SECONDS, whole.reshape(6, -1)[number], RATE, mask)
    return folder


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty cache of open data. The ephemerides and kernels in the usual cache are slow to make again."""
    monkeypatch.setenv("NBDASK_OPEN_DATA", str(tmp_path / "cache"))
    monkeypatch.setattr(client, "FIRST_WAIT", 0.001)
    return tmp_path / "cache"


@pytest.fixture
def server(archive):
    with StandIn(archive) as running:
        yield running


@pytest.fixture
def pars(tmp_path):
    """Two pulsars, at 11 Hz and 6 Hz."""
    (tmp_path / "pars").mkdir()
    for name, frequency in {"A": 5.5, "B": 3.0}.items():
        text = f"PSRJ {name}\nRAJD 70\nDECJD -23\nF0 {frequency}\nF1 -1e-11\nPEPOCH 58575\n"
        text += "UNITS TDB\nEPHEM DE405\n"
        (tmp_path / "pars" / f"{name}.par").write_text(text)
    return sorted((tmp_path / "pars").iterdir())
