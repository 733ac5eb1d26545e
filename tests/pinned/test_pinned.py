"""Verdicts, candidates and limits do not move unless a change means them to."""

import json

import pytest

from tests.pinned.searches import PINNED, PLANS, SEARCHES, outcome

EXPECTED = json.loads(PINNED.read_text("utf-8"))
#: The kernel is good to 1e-3 of the statistic, and its rounding depends on the processor.
ROUNDING = {"rel": 1e-3}
#: These are compared with a small part of their own errors, which are 1/T and 1/T² for eight days.
TOLERANCES = {
    "frequency": {"abs": 1e-8},
    "spindown": {"abs": 2e-14},
    "onset_gps": {"abs": 60},
    "cos_iota": {"abs": 2e-3},
    "excluded_ranges": {"abs": 1e-8},
    "spoilt_ranges": {"abs": 1e-8},
    # A change of 1e-3 in a statistic of 40 changes its p-value by 2%. Far smaller ones say nothing more.
    "p_overall": {"rel": 0.02, "abs": 1e-12},
}


def approximately(value, key=""):
    if isinstance(value, dict):
        return {name: approximately(each, name) for name, each in value.items()}
    if isinstance(value, list):
        return [approximately(each, key) for each in value]
    return pytest.approx(value, **TOLERANCES.get(key, ROUNDING)) if isinstance(value, float) else value


@pytest.mark.parametrize("name", SEARCHES | PLANS)
def test_the_result_is_the_pinned_one(name):
    assert outcome(name) == approximately(EXPECTED[name])
