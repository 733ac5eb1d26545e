import contextlib
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import nbdask
from nbdask.cli.main import main
from nbdask.io.location import Location
from nbdask.pipeline.folder import ResultsFolder
from nbdask.store import lock
from nbdask.store.lock import Lock

HOLD = """
import os, sys
rename = os.replace
def replace(draft, path):
    if "statistic/c/0/2" in str(path):
        print("writing", flush=True)
        __import__("time").sleep(600)
    rename(draft, path)
os.replace = replace
"""


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 2.0)


def leave_lease(folder, **changes):
    with Lock(Location.of(folder)):
        (path,) = folder.glob(".lock-*")
        lease = json.loads(path.read_text())
    path.write_text(json.dumps(lease | changes))
    return path


def test_a_second_run_is_refused_until_the_first_is_killed(case, tmp_path, capsys):
    with case.process(tmp_path, HOLD) as first:
        try:
            assert first.stdout.readline() == "writing\n"
            for more in ((), ("--overwrite",)):
                assert main(case.line(tmp_path, *more)) == 2
                assert f"in use by another run (process {first.pid}" in capsys.readouterr().err
        finally:
            first.kill()
        first.communicate()
    assert main(case.line(tmp_path)) == 0
    assert case.reused(tmp_path) >= 1


def test_of_runs_that_start_together_exactly_one_gets_the_folder(tmp_path):
    start, end = threading.Barrier(4), threading.Barrier(4)

    def enter(_):
        start.wait()
        with contextlib.suppress(nbdask.InputError), Lock(Location.of(tmp_path)):
            end.wait()
            return 1
        end.wait()
        return 0

    with ThreadPoolExecutor(4) as pool:
        assert [sum(pool.map(enter, range(4))) for _ in range(8)] == [1] * 8


def test_a_run_on_another_machine_keeps_the_folder_while_it_renews_its_lease(tmp_path, hasty, monkeypatch):
    here = threading.current_thread()
    with Lock(Location.of(tmp_path)):
        machine = lock._machine()
        monkeypatch.setattr(
            lock, "_machine", lambda: "other" if threading.current_thread() is here else machine
        )
        with (
            pytest.warns(nbdask.InputWarning, match="still alive"),
            pytest.raises(nbdask.InputError, match="in use"),
            Lock(Location.of(tmp_path)),
        ):
            pass


def test_a_silent_lease_from_another_machine_is_taken_over(tmp_path, hasty):
    path = leave_lease(tmp_path, machine="elsewhere", host="node7")
    with pytest.warns(nbdask.InputWarning, match="node7"), Lock(Location.of(tmp_path)):
        assert not path.exists()


@pytest.mark.parametrize(
    "changes", [{"started": 0.5}, {"machine": "elsewhere", "time": time.time() - 86_400}, {"process": "x"}]
)
def test_a_reused_process_number_or_an_old_or_damaged_lease_blocks_nobody(tmp_path, changes):
    path = leave_lease(tmp_path, **changes)
    with Lock(Location.of(tmp_path)):
        assert not path.exists()


def test_a_lease_that_is_read_while_it_is_replaced_is_not_taken_for_damaged(tmp_path, monkeypatch):
    read, cut = Location.read, [b"{"]
    with Lock(Location.of(tmp_path)):
        monkeypatch.setattr(Location, "read", lambda *details: cut.pop() if cut else read(*details))
        with pytest.raises(nbdask.InputError, match="in use"), Lock(Location.of(tmp_path)):
            pass


def test_a_run_that_lost_its_lease_writes_no_result(tmp_path):
    with ResultsFolder.at(tmp_path).locked() as folder:
        next(tmp_path.glob(".lock-*")).unlink()
        with pytest.raises(nbdask.InputError, match="lock is gone"):
            folder.write("result.json", b"{}")
    assert not list(tmp_path.iterdir())
