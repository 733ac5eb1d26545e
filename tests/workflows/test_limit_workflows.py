from workflows import benchmark_follow_up, measure_limit_coverage


def test_signals_at_the_limit_beat_the_loudest_event_as_often_as_is_stated():
    assert measure_limit_coverage.main(["--small"]) == 0


def test_the_follow_up_benchmark_runs(capsys):
    assert benchmark_follow_up.main(["--small"]) == 0
    assert " s | " in capsys.readouterr().out
