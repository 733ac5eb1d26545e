import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from tests.sources import par_text, pulsar

OPTIONS = "search --band 0.001 --spindown -3e-8 3e-8 --scheduler threads --workers 1 --quick"


class Case:
    """A search of several chunks, the last of them short, and its undisturbed result."""

    def __init__(self, folder):
        self.par, self.store, self.finished = folder / "a.par", folder / "data.zarr", folder / "finished"
        self.par.write_text(par_text())
        self.data = nbdask.simulate(pulsar(), detectors="H1", days=3, band=0.03, seed=0)
        self.data.save(self.store)
        self.settings = {"band": 0.001, "spindown": (-3e-8, 3e-8)}
        assert main(self.line(self.finished)) == 0
        self.grid = xr.open_zarr(self.finished / "search.zarr").compute()
        self.result = json.loads((self.finished / "result.json").read_text())
        self.chunks = self.result["chunks"]["total"]
        assert self.chunks >= 4

    def line(self, out, *more):
        return [*OPTIONS.split(), *map(str, ("--par", self.par, "--data", self.store, "--out", out, *more))]

    def search(self):
        """With the data in memory, so that they are staged."""
        return nbdask.Search(self.data, pulsar(), **self.settings)

    def process(self, out, prelude, *more):
        """The command in a process of its own, after the Python in ``prelude``."""
        code = f"{prelude}\nimport sys; from nbdask.cli.main import main; sys.exit(main(sys.argv[1:]))"
        line = [sys.executable, "-c", code, *self.line(out, *more)]
        return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def reused(self, out):
        """Check that the folder is as an undisturbed run leaves it, and give the chunks that were reused."""
        xr.testing.assert_equal(xr.open_zarr(f"{out}/search.zarr").compute(), self.grid)
        result = nbdask.open_result(out)
        for key in ("loudest", "threshold", "templates"):
            assert result[key] == self.result[key]
        assert not list(Path(out).rglob(".*"))
        return result["chunks"]["reused"]


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("case"))


@pytest.fixture
def finished(case, tmp_path):
    return shutil.copytree(case.finished, tmp_path / "out")


@pytest.fixture
def contents():
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
