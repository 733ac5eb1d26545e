"""The memory that a plan gives, against the memory that searches take."""

import sys
import threading
import tracemalloc
import weakref
from pathlib import Path

import numpy as np
import pytest

import nbdask
from nbdask.atoms import compute_atoms
from nbdask.followup.hypotheses import Hypotheses
from nbdask.followup.lines import strongest_line, without_line
from nbdask.followup.subtraction import without_signal
from nbdask.inference.limits import continuous
from nbdask.pipeline.plan_summary import _rounded_up
from nbdask.planning import memory
from nbdask.search import observation as observing
from nbdask.search.layout import KEPT_SLICES
from nbdask.timing.template import Template
from workflows import measure_memory

CRAB = nbdask.read_par(Path(measure_memory.__file__).parent / "paper" / "pulsars" / "crab.par")


def traced(work):
    """The bytes that NumPy still holds after ``work``, the most that it held, and the result."""
    tracemalloc.start()
    try:
        result = work()
        return *tracemalloc.get_traced_memory(), result
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(sys.platform != "linux", reason="the program's own memory was measured on Linux")
def test_a_real_search_takes_at_most_the_planned_memory_and_at_least_two_thirds_of_it(tmp_path):
    case = measure_memory.Case(30, 0.2, "H1 L1", 1, f"--quick --scheduler threads {measure_memory.FEW}")
    for ratio in measure_memory.ratios(measure_memory.compare(case, tmp_path)):
        assert 1 <= ratio <= 1.5


def test_the_bytes_for_each_sample_cover_the_arrays_of_reading_and_of_the_vetoes(tmp_path):
    nbdask.simulate(CRAB, detectors="H1", start=990_000_000, days=40, band=0.2, seed=0).save(
        tmp_path / "data"
    )
    data = nbdask.open_data(tmp_path / "data")
    band = nbdask.Search(data, CRAB, band=0.19)._problem.band
    # The first reading also interpolates the phase model.
    count = len(observing.observe(data, band).streams[0].tau)
    held, peak, observation = traced(lambda: observing.observe(data, band))
    assert held / count == pytest.approx(memory.OBSERVATION_BYTES, rel=0.02)
    assert peak / count < memory.OBSERVATION_BYTES + sum(memory.READING_BYTES)

    template = Template(band.centre)
    line = strongest_line(observation, "H1", band.centre - 0.01, band.centre + 0.01)
    for work in (
        lambda: compute_atoms(observation, template),
        lambda: without_signal(observation, template),
        lambda: without_line(observation, line),
        lambda: Hypotheses(observation, [line], [0]),
    ):
        # A candidate's vetoes also keep up to three cleaned copies of the samples.
        assert traced(work)[1] / count + 3 * 8 < sum(memory.FOLLOW_UP_BYTES)


def test_a_search_of_many_slices_holds_few_at_once_and_reads_each_twice(tmp_path, monkeypatch):
    """Once for the scan, and once for the limit and the report. The loudest is also read to be refined."""
    alive, counts, lock, make = weakref.WeakSet(), [], threading.Lock(), observing.on_phase_model

    def counted(*arguments):
        made = make(*arguments)
        with lock:
            alive.add(made)
            counts.append(len(alive))
        return made

    monkeypatch.setattr(observing, "on_phase_model", counted)
    monkeypatch.setattr(continuous, "kept_by_cleaning", lambda *_: 1.0)
    data = nbdask.simulate(CRAB, detectors="H1", start=990_000_000, days=0.5, band=3.1, seed=0)
    search = nbdask.Search(data, CRAB, band=3, confidence=0.51, p_threshold=1e-6, sub_band=0.01)
    count = search._problem.layouts[0].slice_count
    assert count > 2 * KEPT_SLICES
    search.run(tmp_path, scheduler="local", workers=2)
    assert len(counts) == 2 * count + 1
    assert max(counts) <= 5


def test_the_distribution_of_a_sum_of_thousands_of_segments_takes_little_memory():
    """100 days in segments of half an hour. A plan does not count this table."""
    scales = np.linspace(3, 1, 9600)
    _, peak, p = traced(lambda: nbdask.p_value(scales.sum(), scales))
    assert p == pytest.approx(0.5, abs=0.01)
    assert peak < 20e6


def test_the_printed_memory_is_rounded_up():
    np.testing.assert_array_equal([_rounded_up(each) for each in (2.41e9, 2.4e9, 991e6)], [2.5e9, 2.4e9, 1e9])
