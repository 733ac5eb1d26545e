"""A semi-coherent search with a very fine grid. Its spectra have so many bins that a chirp sweeps far."""

import numpy as np
import pytest

import nbdask
from nbdask.search.kernel import segment_scan

SOURCE, START = nbdask.Pulsar.directed(1.46, 0.38), 1_238_166_018.0


@pytest.mark.parametrize(("mismatch", "lanes"), [(1e-4, 16), (1e-5, 8), (1e-6, 16)])
def test_the_loudest_template_has_the_signals_own_statistic(monkeypatch, mismatch, lanes):
    monkeypatch.setattr(segment_scan, "native_lanes", lambda: lanes)
    signal = nbdask.Signal(SOURCE, nbdask.Amplitude(1e-23, 0.4, 0.3, 1.0), 60.0, -1e-10, START + 129_600)
    data = nbdask.simulate(signal, start=START, days=3, band=0.01, seed=3)

    def statistic(half_width, spindown, mismatch):
        region = {"frequency": (60 - half_width, 60 + half_width), "spindown": spindown, "statistic": "2F"}
        search = nbdask.Search(data, SOURCE, coherence_time="1d", mismatch=mismatch, **region)
        return search.dataset()["statistic"].values

    # This has the signal's spin-down alone, and so needs no chirp. It loses at most its mismatch.
    expected = statistic(2e-5, (-1e-10, -1e-10), 1e-3).max()
    found = statistic(2e-5, (-1.02e-10, -0.9e-10), mismatch)
    assert found.shape[1] > 1
    assert np.max(found) == pytest.approx(expected, rel=2e-3)
