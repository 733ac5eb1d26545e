"""The objects and JSON keys that programs get back. A release may add to them, and must remove nothing."""

import csv
import json

import numpy as np
import pytest

import nbdask

SILENCE = nbdask.Amplitude(0, 0, 0, 0)


def read(path):
    return json.loads(path.read_text("utf-8"))


def keys(value, path=""):
    """The path and the JSON type of every value that is not null. A veto's check is found by its name."""
    if isinstance(value, dict):
        return {
            key for name, each in value.items() for key in {f"{path}.{name}", *keys(each, f"{path}.{name}")}
        }
    if isinstance(value, list):
        names = [each.get("name", "") if path.endswith(".checks") else "" for each in value]
        return {key for name, each in zip(names, value, strict=True) for key in keys(each, f"{path}[{name}]")}
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return set() if value is None else {f"{path}: {kind}"}


def header(path):
    return next(csv.reader(path.read_text("utf-8").splitlines()))


def test_a_search_writes_every_key_and_column_that_the_release_wrote(stored):
    data, pulsar = nbdask.open_data(stored / "narrow.zarr"), nbdask.read_par(stored / "star.par")
    result = nbdask.Search(data, pulsar, band=0.004).run(stored / "again")
    assert dict(result) == read(stored / "again/result.json")
    assert keys(read(stored / "results/result.json")) - keys(dict(result)) == set()
    for name in ("candidates.csv", "sub_bands.csv"):
        assert set(header(stored / "results" / name)) <= set(header(stored / "again" / name))
    assert set(header(stored / "results/sub_bands.csv")) <= set(result.sub_bands())


def test_a_campaign_returns_and_writes_all_that_the_release_did(stored):
    """One of its searches detects a signal, and the other is split at a glitch and sets a limit."""
    before, after = stored / "campaign", stored / "again"
    campaign = nbdask.run_campaign(stored / "campaign.toml", after)
    assert (campaign.out, campaign.status) == (str(after), 0)
    assert campaign.to_json() == read(after / "campaign.json")
    assert [(row.name, row.status) for row in campaign.rows] == [
        ("signal", "detected"),
        ("glitch", "no signal"),
    ]
    for row, written in zip(campaign.rows, campaign.to_json()["pulsars"], strict=True):
        own = {name: getattr(row, name) for name in header(before / "campaign.csv")}
        assert json.loads(json.dumps(own)).items() <= written.items()
    assert set(header(before / "campaign.csv")) <= set(header(after / "campaign.csv"))
    for name in ("campaign.json", "signal/result.json", "glitch/result.json", "glitch/stretch-2/result.json"):
        assert keys(read(before / name)) - keys(read(after / name)) == set(), name


def test_a_stored_campaign_opens_with_the_segments_between_its_glitches(stored):
    rows = read(stored / "campaign/campaign.json")["pulsars"]
    signal, split = (nbdask.open_result(stored / "campaign" / row["folder"]) for row in rows)
    assert (signal["detected"], split["detected"]) == (True, False)
    first, second = split.stretches()
    # MJD 58575.4 is GPS 1238232909 at the barycentre, which is at most 500 s from the Earth.
    assert first["data"]["end_gps"] == pytest.approx(1238232909, abs=500)
    assert first.dataset()["statistic"].size + second.dataset()["statistic"].size == rows[1]["templates"]
    assert split["upper_limit"]["h0"] == second["upper_limit"]["h0"]
    # From release 1.2.0, a row has the limit of the sum of the segments.
    quoted = split if split["nbdask_version"] in ("1.0.0", "1.1.0") else split["combined"]
    assert rows[1]["h0_limit"] == quoted["upper_limit"]["h0"]
    assert split.sub_bands().identical(second.sub_bands())
    for result in (signal, split):
        assert result.write_report().endswith("/report.html")
    assert "stretch-2/report.html" in (stored / "campaign/glitch/report.html").read_text("utf-8")


def test_a_series_has_its_fields(stored):
    signal = nbdask.Signal(nbdask.read_par(stored / "star.par"), SILENCE, 62.49996, -8e-10, 1238252418)
    found = nbdask.open_data(stored / "narrow.zarr").read(signal.band(0.004))
    assert [series.detector for series in found] == ["H1", "L1"]
    for series in found:
        assert series.step == np.diff(series.gps).min() == 60
        # The data were simulated with √Sₙ = 1e-23, and heterodyned samples have the variance Sₙ/(2·step).
        power = np.abs(series.samples.astype(complex)) ** 2
        assert power.mean() == pytest.approx(1e-46 / 120, rel=4 / np.sqrt(len(series.gps)))
        # The Earth's orbit shifts 62.5 Hz by at most one part in 10,000.
        cycles = series.heterodyne.turns(series.gps[:2], series.detector)
        assert (cycles[1] - cycles[0]) / 60 == pytest.approx(62.5, rel=1e-4)


def test_extract_describes_each_store(stored):
    data, pulsar = nbdask.open_data(stored / "wide.zarr"), nbdask.read_par(stored / "star.par")
    (made,) = nbdask.extract(data, [pulsar], stored / "bands", band=0.01)
    assert (made.source, made.path) == ("J0815-2530", str(stored / "bands/J0815-2530.zarr"))
    assert (made.left_out, made.reused) == ((), 0)
    assert made.pieces > 0
    assert made.frequency_range[0] < 62.495 < 62.505 < made.frequency_range[1]
    assert nbdask.open_data(made.path).detectors == ("H1", "L1")


def test_a_scheduler_has_its_client_and_dashboard():
    with nbdask.open_scheduler("threads", 1) as scheduler:
        assert (scheduler.client, scheduler.dashboard) == (None, None)
    with nbdask.open_scheduler("local", 1) as scheduler:
        assert scheduler.client.submit(abs, -2).result() == 2
        assert scheduler.dashboard.startswith("http://127.0.0.1:")
