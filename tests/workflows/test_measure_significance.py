import pytest

from workflows import (
    measure_false_alarms,
    measure_imperfect_signals,
    measure_lines,
    measure_signals,
    measure_tracking,
)
from workflows.measuring import DOCS
from workflows.scenes import too_few, too_many


@pytest.mark.parametrize(
    "workflow", [measure_false_alarms, measure_signals, measure_lines, measure_imperfect_signals]
)
def test_the_rates_hold_in_a_small_run(workflow):
    assert workflow.main(["--small"]) == 0


def test_real_noise_at_wrong_positions_is_measured_and_written_to_the_page(reference_data, tmp_path):
    page = tmp_path / "page.md"
    page.write_text((DOCS / "measured/coherent.md").read_text("utf-8"), "utf-8")
    arguments = ["--o1-crab", str(reference_data / "o1-crab"), "--trials", "3", "--page", str(page)]
    assert measure_false_alarms.main(arguments) == 0
    assert "| O1 Crab data at wrong positions | 3 |" in page.read_text("utf-8")


def test_the_rates_of_tracking_hold_in_a_small_run():
    assert measure_tracking.main(["--small", "noise", "limits"]) == 0


def test_a_wrong_rate_fails():
    assert too_many(25, 1000, 0.01)
    assert too_few(20, 1000, 0.05)
    assert not too_many(15, 1000, 0.01)
