import pytest

from workflows import measure_transients


@pytest.mark.parametrize("part", ["lalsuite", "loss", "gaussian", "coverage"])
def test_the_figures_hold_in_a_small_run(part):
    if part == "lalsuite":
        pytest.importorskip("lalpulsar")
    assert measure_transients.main(["--small", "--only", part]) == 0


def test_the_crab_gives_no_detection_and_a_limit_that_falls_as_the_root_of_the_duration(reference_data):
    arguments = ["--small", "--only", "crab_limit", "--o1-crab", str(reference_data / "o1-crab")]
    assert measure_transients.main(arguments) == 0
