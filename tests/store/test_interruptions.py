import errno
import os
import shutil
import signal
import warnings

import pytest

import nbdask
from nbdask.cli.main import main

# Every file is written as a draft and then renamed, so this stops a process with one half done.
KILL_BEFORE = """
import os, signal
rename, seen = os.replace, []
def replace(draft, path):
    seen.extend([path] * ({part!r} in str(path)))
    if len(seen) == {count} and not ({once!r} and os.path.exists({once!r})):
        {once!r} and open({once!r}, "w").close()
        os.truncate(draft, os.path.getsize(draft) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    rename(draft, path)
os.replace = replace
"""


def kill_before(part, count, once=""):
    return KILL_BEFORE.format(part=part, count=count, once=str(once))


@pytest.mark.parametrize(
    ("part", "count", "reused"),
    [
        ("/.lock-", 1, 0),
        ("search.zarr/zarr.json", 1, 0),
        ("search.zarr/lambda_/c", 1, 0),
        ("search.zarr/statistic/c", 3, 2),
        ("progress/finished/c", 4, 3),
        ("result.json", 1, None),
    ],
)
def test_a_run_killed_at_any_moment_is_finished_by_the_same_command(case, tmp_path, part, count, reused):
    with case.process(tmp_path, kill_before(part, count)) as process:
        process.communicate(timeout=200)
    assert process.returncode == -signal.SIGKILL
    assert main(case.line(tmp_path)) == 0
    assert case.reused(tmp_path) == (case.chunks if reused is None else reused)


def test_a_run_killed_while_overwriting_needs_no_second_overwrite(case, tmp_path):
    assert main(case.line(tmp_path, "--statistic", "2F")) == 0
    with case.process(tmp_path, kill_before("search.zarr/zarr.json", 2), "--overwrite") as process:
        process.communicate(timeout=200)
    assert process.returncode == -signal.SIGKILL
    assert main(case.line(tmp_path)) == 0
    assert case.reused(tmp_path) == 0


def test_a_disk_that_fills_at_any_write_costs_no_finished_chunk(case, tmp_path, monkeypatch):
    rename, written, room = os.replace, [], [10**6]

    def replace(draft, path):
        if ".lock-" not in str(path) and str(tmp_path) in str(path):
            if len(written) >= room[0]:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            written.append(path)
        rename(draft, path)

    monkeypatch.setattr(os, "replace", replace)
    search = case.search()
    search.run(tmp_path / "whole", quick=True, scheduler="threads", workers=1)
    staging = [number for number, path in enumerate(written) if "staged.zarr" in path]
    assert len(staging) >= 4
    for limit in sorted({*range(0, len(written), 7), *staging, len(written) - 1}):
        out, room[0] = tmp_path / str(limit), limit
        written.clear()
        with pytest.raises(nbdask.InputError, match="no room"):
            search.run(out, quick=True, scheduler="threads", workers=1)
        marked, room[0] = sum("finished/c" in path for path in written), 10**6
        search.run(out, quick=True)
        assert case.reused(out) == marked


def test_a_write_that_the_system_refuses_gives_a_plain_error(case, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))"
    with case.process(tmp_path, limit) as process:
        _, errors = process.communicate(timeout=200)
    assert process.returncode == 2
    assert "no room to write statistic/c" in errors
    assert "Traceback" not in errors
    assert main(case.line(tmp_path)) == 0
    assert case.reused(tmp_path) == 0


def test_a_folder_that_cannot_be_made_gives_a_plain_error(case, tmp_path, capsys):
    (tmp_path / "file").write_text("mine")
    for out in (tmp_path / "file", tmp_path / "file" / "below"):
        assert main(case.line(out)) == 2
        assert str(out) in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "mine"


def test_the_disk_check_comes_first_and_allows_for_what_is_stored(
    case, finished, tmp_path, monkeypatch, capsys
):
    stored = sum(path.stat().st_size for path in finished.rglob("*") if path.is_file())
    usage = shutil.disk_usage(tmp_path)._replace(free=stored // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert main(case.line(tmp_path / "new")) == 2
    assert "--keep peaks" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
    assert main(case.line(tmp_path / "new", "--keep", "peaks")) == 0
    (finished / "search.zarr/statistic/c/0/0").unlink()
    assert main(case.line(finished)) == 0
    assert case.reused(finished) == case.chunks - 1


def test_a_worker_killed_in_the_middle_of_a_chunk_changes_nothing(case, tmp_path):
    from distributed import Client, LocalCluster

    out, killed = tmp_path / "out", tmp_path / "killed"
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with warnings.catch_warnings():
        # Dask leaves the dead worker's connections to the garbage collector.
        warnings.simplefilter("ignore", ResourceWarning)
        with (
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", **loopback
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            client.run(exec, kill_before("statistic/c", 2, killed), {})
            case.search().run(out, scheduler=cluster.scheduler_address, quick=True)
    assert killed.exists()
    assert case.reused(out) == 0
