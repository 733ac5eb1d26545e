import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nbdask import InputError, InputWarning
from nbdask.models.table import make_settings
from nbdask.physics.windows import Window
from nbdask.problem import define_model
from tests.sources import START, pulsar
from tests.transients import DAY, HOUR, REGION, SOURCE

GLITCH_MJD = 58_580.0
GLITCH = (GLITCH_MJD - 44_244) * DAY - 51.184


def define(source=SOURCE, segments=((0, 30 * DAY),), **changes):
    segments = START + np.array(segments, float)
    settings = make_settings(REGION | changes)
    return define_model(source, settings, segments[0, 0], segments[-1, 1], segments=segments)


def ladder(*arguments, **changes):
    return define(*arguments, **changes).ladder


@given(
    st.sampled_from(["rect", "exp"]), st.sampled_from([0.02, 0.05, 0.15]), st.floats(0, 1), st.floats(0, 1)
)
def test_some_window_loses_at_most_the_mismatch_at_each_edge(shape, mismatch, when, how_long):
    made = ladder(transient=shape, mismatch=mismatch)
    signal = Window(shape, START + DAY * (1 + when), 2 * HOUR * 48**how_long)
    gps = signal.onset + signal.duration * np.linspace(-1, 8, 9001)
    own, overlaps = signal.envelope(gps), []
    for bank in (each for each in made.banks if 0.5 < each.duration / signal.duration < 2):
        onsets = bank.onsets[np.argsort(np.abs(bank.onsets - signal.onset))[:3]]
        theirs = Window(shape, onsets[:, None], bank.duration).envelope(gps)
        overlaps += list((theirs @ own) ** 2 / np.sum(theirs**2, axis=1) / (own @ own))
    # At the end of the range of durations, the error of the onset adds to that of the duration.
    assert max(overlaps) > 1 - (2 if 0.05 < how_long < 0.95 else 3.1) * mismatch


def test_a_smaller_mismatch_gives_more_windows():
    assert ladder(mismatch=0.025).count == pytest.approx(4 * ladder().count, rel=0.1)


def test_the_chunks_add_up_to_the_whole_search():
    (layout,) = define(frequency=(59.6, 60.4), spindown=(-1e-9, 1e-9)).layouts
    assert min(layout.chunk_counts[:2]) > 1
    assert sum(layout.chunk(each).templates for each in layout.chunk_indices()) == layout.grid.templates


def test_the_default_is_a_day_around_each_glitch_in_the_data_and_an_hour_to_their_end():
    epochs = {"GLEP_1": GLITCH_MJD - 300, "GLEP_2": GLITCH_MJD, "GLEP_3": GLITCH_MJD + 5}
    star = pulsar(**epochs, **{f"GLF0_{number}": 1e-7 for number in (1, 2, 3)})
    windows = ladder(star, frequency=None, spindown=None, onset=None, duration=None).windows
    assert windows.onsets == pytest.approx(GLITCH + DAY * np.array([[-1, 1], [4, 6]]), abs=1)
    assert windows.durations == pytest.approx((HOUR, START + 30 * DAY - GLITCH + DAY), abs=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"onset": None}, "no glitch within the data.* Give --onset GPS GPS"),
        ({"onset": (START - 9 * DAY, START - DAY)}, "lies outside the data"),
        ({"onset": (START + 31 * DAY, START + 32 * DAY)}, "lies outside the data"),
        ({"duration": ("40d", "50d")}, "The shortest duration is 40 days, but the data end 29 days after"),
        ({"duration": (1, 64)}, "give a unit: 1h or 5d"),
        ({"duration": ("2d", "1d")}, "reversed range"),
        ({"duration": "2d"}, "Give two numbers"),
        ({"duration": ("1h", "soon")}, "Give a length of time"),
        ({"transient": None}, "Add --transient"),
        ({"transient": "gaussian"}, "rect, exp"),
        ({"keep": "grid"}, "only the peaks are stored"),
        ({"mismatch": 1e-4}, "windows, and the limit is"),
        ({"segments": [(0, 0.9 * DAY), (9 * DAY, 20 * DAY)]}, "Every window of this search lies in a gap"),
    ],
)
def test_what_cannot_be_searched_is_refused_with_a_cure(changes, message):
    with pytest.raises(InputError, match=message):
        define(**changes)


def test_ranges_that_reach_outside_the_data_are_cut_with_a_warning():
    with pytest.warns(InputWarning, match="Longer windows are not searched"):
        assert ladder(duration=("1d", "90d")).windows.durations == (DAY, 29 * DAY)
    with pytest.warns(InputWarning, match="Only the onsets within them"):
        assert ladder(onset=(START - DAY, START + DAY)).windows.onsets.tolist() == [[START, START + DAY]]


def test_windows_in_a_gap_are_skipped_and_counted():
    gap = START + DAY * np.array([1.2, 1.8])
    made = ladder(segments=[(0, 1.2 * DAY), (1.8 * DAY, 30 * DAY)])
    assert made.skipped > 100
    assert made.count + made.skipped == ladder().count
    assert not any(np.any((each.onsets > gap[0]) & (each.onsets + each.span < gap[1])) for each in made.banks)


def test_a_continuous_search_stores_none_of_the_new_settings():
    assert not {"transient", "onset", "duration"} & make_settings({}).to_json().keys()
    assert make_settings(REGION).to_json()["duration"] == [2 * HOUR, 4 * DAY]
