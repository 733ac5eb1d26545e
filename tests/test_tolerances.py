"""Strains are about 1e-25, so a comparison with a default absolute tolerance cannot fail on them."""

import ast
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
#: These compare a number of decimal places.
ALWAYS_ABSOLUTE = {"assert_almost_equal", "assert_array_almost_equal", "assertAlmostEqual"}
#: In NumPy, xarray, Dask or pandas, these have an ``atol`` of 1e-8 unless they are given another.
ABSOLUTE_BY_DEFAULT = {
    "allclose",
    "isclose",
    "assert_allclose",
    "assert_duckarray_allclose",
    "assert_eq",
    "assert_frame_equal",
    "assert_series_equal",
}
RELATIVE_BY_DEFAULT = {"math.isclose", "cmath.isclose", "np.testing.assert_allclose"}


def lines_with_a_hidden_tolerance(source):
    for call in ast.walk(ast.parse(source)):
        if isinstance(call, ast.Call) and (name := ast.unparse(call.func)) not in RELATIVE_BY_DEFAULT:
            function, has_atol = name.rpartition(".")[2], any(each.arg == "atol" for each in call.keywords)
            if function in ALWAYS_ABSOLUTE or (function in ABSOLUTE_BY_DEFAULT and not has_atol):
                yield call.lineno


def test_no_comparison_has_an_absolute_tolerance_that_it_does_not_state():
    found = [
        f"{path.relative_to(ROOT)}:{line}"
        for folder in ("nbdask", "tests", "workflows")
        for path in (ROOT / folder).rglob("*.py")
        for line in lines_with_a_hidden_tolerance(path.read_text("utf-8"))
    ]
    assert found == [], "give atol, or use np.testing.assert_allclose or pytest.approx"


def test_hidden_tolerances_are_found():
    lines = [
        "np.allclose(a, b, rtol=0.1)",
        "xr.testing.assert_allclose(a, b)",
        "assert_almost_equal(a, b, decimal=9)",
        "np.isclose(a, b, atol=0)",
        "np.testing.assert_allclose(a, b)",
    ]
    assert list(lines_with_a_hidden_tolerance("\n".join(lines))) == [1, 2, 3]


@pytest.mark.parametrize("hold", [float, lambda x: [x], lambda x: {"h0": x}, lambda x: np.array([x])])
def test_approx_tells_strains_apart(hold):
    strain = hold(1e-25)
    assert strain != pytest.approx(hold(2e-25))
    assert strain != pytest.approx(hold(2e-25), rel=0.1)
    assert strain == pytest.approx(hold(1.0000001e-25))
    assert strain == pytest.approx(hold(1.05e-25), rel=0.1)
    assert strain == pytest.approx(hold(0.0), abs=2e-25)
