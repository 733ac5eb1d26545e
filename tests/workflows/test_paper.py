import json

import numpy as np
import pytest

from workflows.paper import figure_6, section_7
from workflows.paper.__main__ import SCRIPTS, main
from workflows.paper.study import Row


def run(out, *arguments):
    status = main([*arguments, "--small", "--workers", "1", "--out", str(out)])
    return status, json.loads((out / "validation.json").read_text("utf-8"))


@pytest.mark.parametrize("script", [each for each in SCRIPTS if each != "weights"])
def test_the_papers_numbers_come_out(tmp_path, script):
    status, results = run(tmp_path, script)
    assert [row for row in results[script]["rows"] if not row["holds"]] == []
    assert status == 0
    images = list(tmp_path.glob("images/*.png"))
    assert bool(images) == script.startswith("figure")
    assert all(image.stat().st_size < 100_000 for image in images)


def test_even_weights_are_no_better_on_real_noise(tmp_path, reference_data):
    _, results = run(tmp_path, "weights", "--o1", str(reference_data))
    assert [row["holds"] for row in results["weights"]["rows"]] == [True, True]


def test_one_script_is_run_again_alone_and_a_failure_shows(tmp_path, monkeypatch):
    assert run(tmp_path, "weights", "section_7")[0] == 0
    monkeypatch.setattr(section_7, "run", lambda _: [Row("bins", "1", "2", "", "equal", False)])
    assert run(tmp_path, "section_7")[0] == 1
    page = (tmp_path / "validation.md").read_text("utf-8")
    assert "**Fails:** equal" in page
    assert "6.3e5" not in page
    assert "| skipped |" in page


@pytest.mark.parametrize(
    ("errors", "holds"),
    [
        ([(0, 1), (0, -1), (0, 0), (0, 2), (900, 20)], True),
        ([(0, 1), (0, -1), (0, 0), (0, 2), (0, -12)], True),
        ([(0, 1), (0, -1), (0, 12), (0, -12), (1, 9), (-1, -9)], False),
        ([(1, 1), (1, -1), (1, 0)], False),
        ([(0, 2), (0, 1), (0, 1)], False),
        ([(0, 5), (0, -5), (0, 0)], False),
        ([(0, 1), (0, -1), (900, 20), (-900, -20), (116, 0), (-116, 0)], False),
    ],
    ids=[
        "as expected",
        "a sidelobe",
        "many sidelobes",
        "biased frequency",
        "biased spin-down",
        "wide scatter",
        "many misses",
    ],
)
def test_the_check_of_figure_6_notices_wrong_errors(errors, holds):
    assert figure_6.compare(6, np.tile(errors, (6, 1))).holds is holds
