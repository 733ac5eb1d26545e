"""Searches, extractions, plans and campaigns of ``gwosc:RUN``, against a stand-in server."""

import json
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest

import nbdask
from nbdask.campaign import running
from nbdask.cli.main import main
from nbdask.io.open_data.fetching import CONNECTIONS, FILES_ON_DISK
from tests.io.open_data.conftest import FIRST, SECONDS, name_of
from tests.io.open_data.stand_in import StandIn, write_file
from tests.io.wideband.makers import SKY, white

pytestmark = pytest.mark.filterwarnings("ignore:[HL]1 loses")
QUICK = ["--quick", "--scheduler", "threads"]


@pytest.fixture
def command(capsys):
    def run(*words, status=0):
        assert main([*map(str, words), "--json"]) == status
        out, run.err = capsys.readouterr()
        return json.loads(out) if out else None

    return run


def online(server, name="gwosc:O3a"):
    return ["--data", name, "--gwosc-host", server.url]


def opened(server, name="gwosc:O3a", **options):
    return nbdask.open_data(name, gwosc_host=server.url, **options)


def statistic(data, par, **settings):
    return nbdask.Search(data, nbdask.read_par(par), **settings).dataset()["statistic"].values


def assert_same(found, expected):
    for key in ("reference_gps", "templates", "detected"):
        assert found[key] == expected[key]
    assert found["threshold"] == pytest.approx(expected["threshold"], rel=1e-5)
    for key in ("statistic", "frequency", "h0"):
        assert found["loudest"][key] == pytest.approx(expected["loudest"][key], rel=1e-5)


def test_a_search_through_a_faulty_server_is_that_of_the_files_on_disk(
    server, archive, pars, cache, tmp_path, command
):
    server.faults["api"] += [None, (429, 0.05), 503, None, "hang up"]
    server.faults[name_of("H1", 1)] += [500, "cut", (429, 0.05), "cut"]
    server.faults[name_of("L1", 3)] += [502, "hang up"]
    on_disk, together = [], threading.Barrier(CONNECTIONS)

    def watch(name):
        on_disk.append(len(list(cache.glob("*/downloads/*"))))
        if len(on_disk) <= CONNECTIONS:
            together.wait(30)

    server.on_download = watch
    search = ["search", "--par", pars[0], *QUICK]
    found = command(*search, *online(server), "--out", tmp_path / "first")
    assert command.err.startswith("Downloading 9 files of O3a (H1, L1), about 1.2 GB, from http://127.0.0.1")
    assert "9/9" in command.err
    assert_same(found, command(*search, "--data", archive, "--out", tmp_path / "disk"))
    assert server.downloads == dict.fromkeys(server.files, 1)
    assert server.most_active == CONNECTIONS
    assert 0 < max(on_disk) <= FILES_ON_DISK
    assert not [*cache.glob("*/downloads/*"), *cache.glob("*/*/channels/*")]

    again = command(*search, *online(server), "--out", tmp_path / "first")
    assert again["chunks"]["reused"] == again["chunks"]["total"]
    assert_same(command(*search, *online(server), "--out", tmp_path / "second"), found)
    assert "Downloading" not in command.err
    assert server.downloads == dict.fromkeys(server.files, 1)


def test_a_killed_search_resumes_and_downloads_no_file_again(server, archive, pars, cache, tmp_path, command):
    search = ["search", "--par", pars[0], *QUICK, "--out"]
    served, blocked, release = threading.Semaphore(4), threading.Semaphore(0), threading.Event()

    def block_after_four():
        # The files are counted and not named, since the threads take their connections in any order.
        if served.acquire(blocking=False):
            return None
        blocked.release()
        release.wait(120)
        return "hang up"

    for name in server.files:
        server.faults[name].append(block_after_four)
    words = [sys.executable, "-m", "nbdask", *map(str, [*search, tmp_path / "out", *online(server)])]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as process:
        try:
            assert all(blocked.acquire(timeout=120) for _ in range(CONNECTIONS))
        finally:
            process.kill()
            process.wait()
            release.set()
    server.faults.clear()
    assert sum(server.downloads.values()) == 4
    found = command(*search, tmp_path / "out", *online(server))
    assert server.downloads == dict.fromkeys(server.files, 1)
    assert_same(found, command(*search, tmp_path / "disk", "--data", archive))


@pytest.mark.parametrize(
    "cuts",
    [
        {"start": FIRST + 5000, "end": FIRST + 4 * SECONDS + 10},
        {"exclude": [[FIRST + 3000, FIRST + 2 * SECONDS + 77]]},
        {"quality": "DATA"},
    ],
)
def test_every_template_has_the_value_from_disk_and_unwanted_files_stay(server, archive, pars, cuts):
    expected = statistic(nbdask.open_data(archive, **cuts), pars[0])
    np.testing.assert_allclose(statistic(opened(server, **cuts), pars[0]), expected, rtol=0, atol=1e-3)
    assert len(server.downloads) == (9 if "quality" in cuts else 7)


def test_one_detector_can_be_taken_and_the_run_is_named_in_any_case(server, pars):
    data = opened(server, "l1:GWOSC:o3a")
    assert data.detectors == ("L1",)
    assert not server.downloads
    statistic(data, pars[0])
    assert set(server.downloads) == {name for name in server.files if "L1" in name}


def test_extract_cuts_all_bands_from_one_download_and_narrower_searches_reuse_them(
    server, archive, pars, tmp_path, command
):
    extract = ["extract", "--par", *pars, "--band", 0.3, "--scheduler", "threads"]
    found = command(*extract, *online(server), "--out", tmp_path / "bands")["stores"]
    expected = command(*extract, "--data", archive, "--out", tmp_path / "disk")["stores"]
    for par, store, other in zip(pars, found, expected, strict=True):
        ours, theirs = (statistic(nbdask.open_data(each["path"]), par) for each in (store, other))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3)
    narrow = statistic(opened(server), pars[1], band=0.01)
    assert (
        np.corrcoef(narrow.ravel(), statistic(nbdask.open_data(archive), pars[1], band=0.01).ravel())[0, 1]
        > 0.95
    )
    assert server.downloads == dict.fromkeys(server.files, 1)


def test_a_later_start_within_a_kept_band_needs_only_the_files_around_it(server, pars):
    statistic(opened(server, "H1:gwosc:O3a"), pars[0], band=0.3)
    server.downloads.clear()
    statistic(opened(server, "H1:gwosc:O3a", start=FIRST + 1000), pars[0])
    assert set(server.downloads) == {name_of("H1", 0), name_of("H1", 1)}


def test_a_campaign_downloads_each_file_once_even_for_pulsars_with_other_times(
    server, archive, pars, tmp_path, command
):
    def run(name, data):
        directed = "[[pulsar]]\nra = 10\ndec = 20\nspindown = [0, 0]\n"
        tables = f'[[pulsar]]\npar = "pars"\n{directed}frequency = [8, 8.01]\nend = {FIRST + 15_000}\n'
        tables += f"{directed}frequency = [100, 400]\n"
        (tmp_path / f"{name}.toml").write_text(f"{data}\n{tables}")
        rows = command("run", tmp_path / f"{name}.toml", *QUICK, status=2)["pulsars"]
        assert [row["status"] == "bad input" for row in rows] == [False, False, False, True]
        return [nbdask.open_result(tmp_path / f"{name}-results" / row["folder"]) for row in rows[:3]]

    found = run("online", f'data = "gwosc:O3a"\ngwosc-host = "{server.url}"')
    for ours, theirs in zip(found, run("disk", f'data = "{archive}"'), strict=True):
        assert_same(ours, theirs)
    assert server.downloads == dict.fromkeys(server.files, 1)


def test_a_campaign_downloads_before_it_starts_its_cluster(server, pars, tmp_path, monkeypatch):
    path, start, seen = tmp_path / "c.toml", running.open_scheduler, []
    path.write_text(f'data = "H1:gwosc:O3a"\ngwosc-host = "{server.url}"\n[[pulsar]]\npar = "pars/A.par"')
    monkeypatch.setattr(running, "open_scheduler", lambda *a: seen.append(len(server.downloads)) or start(*a))
    first = nbdask.run_campaign(path, quick=True)
    assert seen == [5]
    assert any("H1 loses" in each for each in first.rows[0].warnings)
    # A finished campaign needs neither the cache nor a cluster.
    shutil.rmtree(tmp_path / "cache")
    assert nbdask.run_campaign(path, quick=True) == first
    assert (seen, set(server.downloads.values())) == ([5], {1})


def test_a_plan_samples_a_few_files_which_the_search_does_not_download_again(server, archive, pars):
    pulsar = nbdask.read_par(pars[0])
    plan, expected = (
        nbdask.plan(pulsar, each, cost=False) for each in (opened(server), nbdask.open_data(archive))
    )
    assert len(server.downloads) == 6
    assert plan["download"]["files"] == 3
    assert "3 more files, about 390 MB" in repr(plan)
    assert (plan["templates"], plan["span"]) == (expected["templates"], expected["span"])
    # One of the files that were not sampled fails its quality flags.
    assert plan["sensitivity"]["h0"] == pytest.approx(expected["sensitivity"]["h0"], rel=0.15)
    statistic(opened(server), pars[0])
    assert server.downloads == dict.fromkeys(server.files, 1)
    plan = nbdask.plan(pulsar, opened(server), cost=False)
    assert plan["download"]["files"] == 0
    assert plan["sensitivity"]["h0"] == pytest.approx(expected["sensitivity"]["h0"], rel=1e-4)


def test_a_search_that_has_its_bands_needs_no_server(archive, pars):
    with StandIn(archive) as server:
        expected = statistic(opened(server), pars[0])
    np.testing.assert_array_equal(statistic(opened(server), pars[0]), expected)
    with pytest.raises(nbdask.InputError, match="Open data need a network"):
        statistic(opened(server), pars[1])


def test_a_damaged_file_is_downloaded_again(server, archive, pars):
    server.faults[name_of("H1", 1)] += ["corrupt", b"<html>Please log in</html>"]
    server.faults[name_of("H1", 2)] += [server.files[name_of("H1", 4)].read_bytes()]
    server.faults[name_of("H1", 4)] += [server.files[name_of("L1", 4)].read_bytes()]
    expected = statistic(nbdask.open_data(archive), pars[0])
    np.testing.assert_allclose(statistic(opened(server), pars[0]), expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("fault", ["corrupt", 404, 500, "hang up"])
def test_a_file_that_stays_bad_stops_the_search_or_is_left_out_until_it_is_mended(
    server, archive, pars, fault
):
    bad, pulsar = name_of("H1", 1), nbdask.read_par(pars[0])
    server.faults[bad] += [fault] * 100
    with pytest.raises(nbdask.InputError, match=f"{bad}: .*--skip-bad-files"):
        statistic(opened(server), pars[0])
    with pytest.warns(nbdask.InputWarning, match=f"left out .*{bad}"):
        without = statistic(opened(server, skip_bad_files=True), pars[0])
    others = nbdask.open_data([path for name, path in server.files.items() if name != bad])
    np.testing.assert_allclose(without, statistic(others, pars[0]), rtol=0, atol=1e-3)

    server.faults.clear()
    server.downloads.clear()
    mended = nbdask.Search(opened(server), pulsar).dataset()["statistic"].values
    np.testing.assert_allclose(mended, statistic(nbdask.open_data(archive), pars[0]), rtol=0, atol=1e-3)
    assert server.downloads == {bad: 1}


def test_a_damaged_piece_of_a_kept_band_is_noticed_and_made_again(server, pars, cache):
    expected = statistic(opened(server), pars[0])
    piece = min(cache.glob("*/*/bands/*/H1*"))
    content = bytearray(piece.read_bytes())
    content[len(content) // 2] ^= 1
    piece.write_bytes(content)
    with pytest.raises(nbdask.InputError, match=r"damaged\. Run the same command again"):
        statistic(opened(server), pars[0])
    server.downloads.clear()
    np.testing.assert_array_equal(statistic(opened(server), pars[0]), expected)
    assert set(server.downloads) == {name_of("H1", 0)}


def test_two_searches_at_once_share_the_downloads(server, pars):
    searches = [nbdask.Search(opened(server), nbdask.read_par(pars[0])) for _ in range(2)]
    threads = [threading.Thread(target=each.dataset) for each in searches]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert server.downloads == dict.fromkeys(server.files, 1)


def test_a_band_in_the_roll_off_of_the_4_khz_files_comes_from_the_16_khz_files(tmp_path):
    for kilohertz in (4, 16):
        write_file(tmp_path, "H1", FIRST, white(64, 1024 * kilohertz), 1024 * kilohertz, kilohertz=kilohertz)
    with StandIn(tmp_path) as server:
        for frequency, wanted in ((1600, "_4KHZ"), (1700, "_16KHZ")):
            server.downloads.clear()
            nbdask.extract(
                opened(server), SKY, tmp_path / wanted, frequency=(frequency, frequency + 1), spindown=(0, 0)
            )
            assert [wanted in name for name in server.downloads] == [True]


def test_wrong_flags_and_times_are_refused_without_repeating_downloads(server, pars):
    with pytest.raises(nbdask.InputError, match=r"http://.*no flag 'NONSENSE'"):
        statistic(opened(server, quality="nonsense"), pars[0])
    assert max(server.downloads.values()) == 1
    with pytest.raises(nbdask.InputError, match="no files at the times"):
        opened(server, start=1e9, end=1e9 + 5000)
    with pytest.raises(nbdask.InputError, match="No time passes the quality flags"):
        statistic(opened(server, "L1:gwosc:O3a", start=FIRST + 2 * SECONDS, end=FIRST + 3 * SECONDS), pars[0])


def test_a_detectors_loss_to_the_quality_flags_is_that_of_the_files_on_disk(server, archive, pars, cache):
    with pytest.warns(nbdask.InputWarning, match="H1 loses .* fail CBC_CAT1") as caught:
        statistic(opened(server), pars[0], band=0.001)
    assert {str(each.message) for each in caught} == set(nbdask.open_data(archive).remarks)


def test_a_server_that_fails_for_every_file_is_not_taken_for_bad_files(server, pars):
    for name in server.files:
        server.faults[name] += [500] * 100
    with pytest.raises(nbdask.InputError, match=r"files in a row have failed.*again later"):
        statistic(opened(server, skip_bad_files=True), pars[0])
