import pytest

import nbdask
from tests.sources import pulsar


@pytest.fixture(scope="package")
def data():
    return nbdask.simulate(pulsar(), days=5, band=0.01, seed=1)


@pytest.fixture(scope="package")
def search(data):
    """A quick search of several chunks."""
    return nbdask.Search(data, pulsar(), grid="paper", band=0.004, spindown=(-4e-9, 0))


@pytest.fixture
def cluster_file(tmp_path):
    """Writes a file for this system with these lines, whose scheduler listens on loopback."""

    def write(system, *lines, folder="jobs"):
        path = tmp_path / f"{system}.toml"
        batch = ['host = "127.0.0.1"', f"folder = '''{folder}'''"] * (system != "kubernetes")
        path.write_text("\n".join([f'system = "{system}"', *batch, *lines]))
        return str(path)

    return write
