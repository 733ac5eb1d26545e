"""Listing and downloading, when the server or the network misbehaves."""

import json
import os
import socket
import threading
import time
from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.cli.main import main
from nbdask.io.open_data import server as client
from nbdask.io.open_data.listing import list_files
from nbdask.io.open_data.server import ATTEMPTS, Server, choose_host
from tests.io.open_data.conftest import FIRST, SECONDS, name_of

NAME = name_of("H1", 0)


def download(server, path):
    with Server(server.url) as client:
        client.download(f"{server.url}/archive/{NAME}", path)
    assert path.read_bytes() == server.files[NAME].read_bytes()


def test_no_test_can_fall_back_to_gwosc_itself():
    assert choose_host(None) == os.environ["GWOSC_SERVER_URL"]
    assert choose_host(None).startswith("http://127.0.0.1:")


def test_all_pages_are_listed_and_inspect_downloads_nothing(server, capsys):
    assert main(["inspect", "gwosc:O3a", "--gwosc-host", f"{server.url}/api/v2/", "--json"]) == 0
    bands = json.loads(capsys.readouterr().out)["bands"]
    assert {each["detector"]: each["seconds"] for each in bands} == {"H1": 5 * SECONDS, "L1": 4 * SECONDS}
    assert bands[0]["start_gps"] == FIRST
    assert any("page=2" in path for _, path in server.requests)
    assert not server.downloads


def test_an_unknown_run_or_detector_lists_the_known_ones(server):
    with pytest.raises(
        nbdask.InputError, match=r"gwosc:O3: there is no such run. The runs are S5, S6, O1, O3a\."
    ):
        nbdask.open_data("gwosc:O3", gwosc_host=server.url)
    with pytest.raises(nbdask.InputError, match=r"no data of V1\. Its detectors are H1, L1"):
        nbdask.open_data("V1:gwosc:O3a", gwosc_host=server.url)


def test_without_a_network_the_first_failure_is_reported(monkeypatch, capsys, pars, tmp_path):
    waits = []
    monkeypatch.setattr(Server, "_wait", lambda _, seconds: waits.append(seconds))
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        host = f"http://127.0.0.1:{closed.getsockname()[1]}"
        words = ["search", "--par", str(pars[0]), "--data", "gwosc:O3a", "--gwosc-host", host]
        assert main([*words, "--out", str(tmp_path / "out")]) == 2
    assert (
        f"cannot connect to {host} (Connection refused). Open data need a network" in capsys.readouterr().err
    )
    assert not any(waits)


@pytest.mark.parametrize("host", ["", "127.0.0.1:80", "file:///tmp", "http://", "http://127.0.0.1:port"])
def test_a_host_must_be_a_web_address(host):
    with pytest.raises(nbdask.InputError, match="--gwosc-host is"):
        choose_host(host)


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(server, tmp_path, as_date):
    server.faults[NAME].append(lambda: (429, formatdate(time.time() + 1.3, usegmt=True) if as_date else 0.3))
    download(server, tmp_path / "file")
    (refused, _), (repeated, _) = server.requests
    assert repeated - refused > 0.29


def test_a_server_that_keeps_failing_or_asks_for_a_day_is_given_up(server, tmp_path):
    server.faults[NAME] += [503] * ATTEMPTS + [(429, 86_400)]
    with pytest.raises(nbdask.InputError, match=rf"{ATTEMPTS} attempts failed \(HTTP status 503\)"):
        download(server, tmp_path / "file")
    with pytest.raises(nbdask.InputError, match=r"a wait of 24\.0 h"):
        download(server, tmp_path / "file")


@pytest.mark.parametrize("allows_ranges", [True, False])
def test_a_cut_download_continues_if_the_server_allows_it(server, tmp_path, allows_ranges):
    server.allows_ranges = allows_ranges
    server.faults[NAME].append("cut")
    download(server, tmp_path / "file")
    assert server.bytes_sent[NAME] / server.files[NAME].stat().st_size == pytest.approx(
        1 if allows_ranges else 1.5, rel=0.07
    )


def test_a_partial_file_that_is_too_long_is_started_again(server, tmp_path):
    (tmp_path / "file.part").write_bytes(bytes(server.files[NAME].stat().st_size + 1))
    download(server, tmp_path / "file")


@given(
    st.lists(st.sampled_from([500, 503, (429, 0), (503, "soon"), "cut", "hang up"]), max_size=5),
    st.booleans(),
)
def test_any_few_faults_leave_the_file_whole(server, tmp_path, faults, allows_ranges):
    server.faults[NAME], server.allows_ranges = list(faults), allows_ranges
    download(server, tmp_path / "file")


def page(results, following=None):
    return json.dumps({"num_pages": 1, "next": following, "results": results}).encode()


@pytest.mark.parametrize(
    "replies",
    [
        [b"<html>Please log in</html>"],
        [b"[]"],
        [404],
        [page([{"name": "O3a"}])],
        [page([], "/api/v2/runs")],
        [None, None, page([{"gps_start": FIRST, "hdf5_url": None}])],
        [None, None, page([{"gps_start": "soon", "hdf5_url": "/a.hdf5"}])],
        [None, None, page([{"gps_start": FIRST, "hdf5_url": "file:///no-such-file.hdf5"}])],
    ],
)
def test_a_reply_that_is_not_the_apis_is_refused(server, replies):
    server.faults["api"] += replies
    with pytest.raises(nbdask.InputError, match=r"Check .*--gwosc-host"):
        nbdask.open_data("gwosc:O3a", gwosc_host=server.url)


def test_a_cache_that_cannot_be_written_names_the_cure(server, pars, cache):
    cache.write_text("a file")
    with pytest.raises(nbdask.InputError, match="set NBDASK_OPEN_DATA"):
        nbdask.Search(
            nbdask.open_data("gwosc:O3a", gwosc_host=server.url), nbdask.read_par(pars[0])
        ).dataset()
    assert not server.downloads


@pytest.mark.parametrize(
    "edit",
    [
        lambda page: page | {"next": None},
        lambda page: {"num_pages": 2, "next": None, "results": page["results"]},
        lambda page: page | {"results": page["results"][1:]},
        lambda page: page | {"results": page["results"][:1] * len(page["results"])},
    ],
    ids=["no next page", "no next page and no count", "short pages", "an order that shifts between pages"],
)
def test_a_list_that_lacks_files_is_refused_and_not_kept(server, cache, edit):
    server.edit_page = edit
    with pytest.raises(nbdask.InputError, match=r"O3a/strain-files: the list is incomplete.* again later"):
        nbdask.open_data("H1:gwosc:O3a", gwosc_host=server.url)
    assert [each.name for each in cache.glob("*/lists/*")] == ["runs.json"]


@given(order=st.permutations(range(9)), skipped=st.integers(0, 5))
def test_samples_are_counted_from_the_oldest_file_in_whatever_order_they_are_listed(server, order, skipped):
    server.files = dict(sorted(server.files.items())[index] for index in order)
    with Server(server.url) as connection:
        listing = list_files(connection, "O3a", "H1", 4096, FIRST + skipped * SECONDS, float("inf"))
    assert listing.epoch == FIRST
    assert [each.name for each in listing.files] == [
        name_of("H1", n) for n in (0, 1, 2, 4, 5) if n >= skipped
    ]


def test_a_run_can_be_named_as_gwosc_names_its_data_sets(server):
    def fingerprint(name):
        return nbdask.open_data(f"gwosc:{name}", gwosc_host=server.url).sources[0].fingerprint

    assert fingerprint("O3a_4KHZ_R1") == fingerprint("o3a_4khz") == fingerprint("O3a")
    with pytest.warns(nbdask.InputWarning, match="16 kHz files only for bands"):
        assert fingerprint("O3a_16KHZ_R1") == fingerprint("O3a")
    with pytest.raises(nbdask.InputError, match="no such run"):
        fingerprint("O3a_4KHZ_R2")


@pytest.mark.parametrize("trouble", ["silence", "asked to wait", "silent list"])
def test_a_stall_is_reported_while_it_lasts(server, tmp_path, monkeypatch, trouble):
    said, reported = [], threading.Event()
    monkeypatch.setattr(client, "STALL_SECONDS", 0.05)
    monkeypatch.setattr(client.tqdm, "write", lambda text, **_: (said.append(text), reported.set()))

    def stall():
        assert reported.wait(10)

    server.faults["api" if trouble == "silent list" else NAME].append(
        (429, 1) if "wait" in trouble else stall
    )
    if trouble == "silent list":
        nbdask.open_data("gwosc:O3a", gwosc_host=server.url)
    else:
        download(server, tmp_path / "file")
    assert f"No data from {server.url} for" in said[0]
    assert ("HTTP status 429" in "".join(said)) is ("wait" in trouble)
