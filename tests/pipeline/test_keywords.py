import inspect
import pydoc

import pytest
from astropy import units

import nbdask
from nbdask.models.table import setting_names
from nbdask.pipeline.keywords import Keywords
from nbdask.search.settings import Settings
from tests.sources import pulsar

NAMES = setting_names()


@pytest.fixture(scope="module")
def data():
    return nbdask.simulate(pulsar(), days=1, band=0.002, seed=0)


def test_every_setting_is_shown_to_editors_and_to_help():
    assert set(Keywords.__annotations__) == set(NAMES), "add the new setting to Keywords"
    for function in (nbdask.Search, nbdask.plan):
        shown = inspect.signature(function).parameters
        assert [shown[name].default for name in NAMES] == [getattr(Settings, name, None) for name in NAMES]
        assert "p_threshold: float = 0.01" in pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert [name for name in NAMES if name not in nbdask.Search.__doc__] == []


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bandwidth": 0.001}, "Search has no keyword 'bandwidth'. Did you mean band?"),
        ({"spin_down": (0, 0)}, "Did you mean spindown?"),
        ({"quick": True}, "quick, which is an argument of Search.run"),
        ({"band": "wide"}, "--band is wide"),
        ({"band": 3 * units.m}, "--band is 3.0 m. Give it in Hz"),
        ({"frequency": 59.2}, "--frequency is 59.2. Give two numbers"),
        ({"orientation": (1, -0.1, 2, 0.1)}, "--orientation 1 -0.1 2 0.1 has a negative width"),
        ({"orientation": (62.16, 0.85, 125.16, 0.09)}, "degrees, give --orientation 1.0849 0.014835 2.1845"),
        ({"orientation": (1, 0.1, float("nan"), 0.1)}, "--orientation is"),
        ({"orientation": "1021"}, "Give four numbers"),
        ({"h0_max": -1e-23}, "--h0-max is -1e-23"),
        ({"calibration_error": "H1:5,2"}, "0.05 for 5%"),
        ({"calibration_error": "H1:-0.05,0"}, "--calibration-error H1:-0.05,0 is out of range"),
        ({"calibration_error": "0.05,0.02"}, "--calibration-error is '0.05,0.02'"),
        ({"calibration_error": {"H1": 0.05}}, "--calibration-error is"),
        ({"calibration_error": "X9:0.05,0.02"}, "--calibration-error: "),
        ({"calibration_error": ["H1:0.05,0.02", "H1:0.1,0"]}, "twice for H1"),
    ],
)
def test_a_misspelt_or_mistyped_keyword_is_named(data, keywords, message):
    with pytest.raises(nbdask.InputError) as caught:
        nbdask.Search(data, pulsar(), **keywords)
    assert message in str(caught.value)


def test_plan_knows_its_own_keywords_too():
    with pytest.raises(nbdask.InputError, match=r"plan has no keyword 'detector'\. Did you mean detectors\?"):
        nbdask.plan(pulsar(), days=1, detector="H1")
    with pytest.raises(nbdask.InputError, match="days is '3'"):
        nbdask.plan(pulsar(), days="3")


def test_priors_may_be_written_in_several_ways():
    expected = Settings(calibration_error=["L1:0.1,0", "H1:0.05,0.03"])
    assert Settings(calibration_error={"H1": (5 * units.percent, 0.03), "L1": [0.1, 0]}) == expected
    assert Settings(**expected.to_json()) == expected
    in_degrees = Settings(orientation=[90, 0, 180, 0] * units.deg).orientation
    assert in_degrees == pytest.approx([1.5707963, 0, 3.1415927, 0])


def test_priors_leave_the_identity_of_a_search_as_it_is(data):
    priors = {"orientation": (1, 0.1, 2, 0.1), "h0_max": 1e-22, "calibration_error": "H1:0.1,0.1"}
    plain, other = (nbdask.Search(data, pulsar(), **each)._problem.identity() for each in ({}, priors))
    assert plain == other
    assert not plain.keys() & priors.keys()
