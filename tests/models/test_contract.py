"""What every signal model must do. The toy model is defined outside the package."""

import csv
import json
import shutil
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

import nbdask
from nbdask.cli.main import main
from nbdask.followup import selection
from nbdask.inference.limits.upper_limit import Injector
from nbdask.models import table
from nbdask.search import maxima
from nbdask.search.settings import flag
from tests.models.scenes import CASES
from tests.models.toy import Ramp
from tests.pinned.searches import SCENE, noise, with_signal
from tests.sources import par_text
from workflows.scenes import DAY, ECLIPTIC_POLE, START

OPTIONS = {
    "continuous": {},
    "semicoherent": {"coherence_time": "1d"},
    "transient": {"transient": "rect", "onset": [START + DAY, START + 2 * DAY], "duration": ["12h", "4d"]},
    "tracked": {"coherence_time": "1d", "track": True},
    "ramp": {"ramps": 3},
}
REGION = {"frequency": [59.998, 60.002], "spindown": [-2e-11, 2e-11], "second_spindown": [-2e-16, 2e-16]}
OFFSET = 3e-4


@pytest.fixture(scope="module", params=[*table.MODELS, Ramp], ids=lambda each: each.name)
def model(request):
    table.MODELS.append(Ramp)
    yield request.param
    table.MODELS.remove(Ramp)


def search(model, data, scene=SCENE, **more):
    return nbdask.Search(data, scene.pulsar, **REGION, **OPTIONS[model.name], **more)


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    """The results of a whole search of noise."""
    search(model, noise()).run(out := tmp_path_factory.mktemp(model.name))
    return out


@pytest.fixture(scope="module")
def quiet(folder):
    return nbdask.open_result(folder)


def never(*_, **__):
    raise AssertionError("something lazy was computed")


def test_the_dataset_and_its_reductions_are_lazy_and_labelled(model):
    with dask.config.set(scheduler=never):
        dataset = search(model, noise()).dataset()
        lazy = nbdask.sub_band_maxima(dataset), nbdask.loudest_event(dataset), nbdask.threshold(dataset)
    assert all(map(dask.is_dask_collection, lazy))
    assert all(each in dataset.coords for each in dataset["peak"].dims)
    assert all("long_name" in each.attrs for each in dataset.variables.values())
    assert dataset["slice_templates"].sum() == dataset.attrs["templates"]


def test_the_reductions_of_the_dataset_are_the_numbers_of_the_result(model, quiet):
    dataset = search(model, noise()).dataset().compute()
    maxima, loudest = nbdask.sub_band_maxima(dataset).compute(), nbdask.loudest_event(dataset).compute()
    np.testing.assert_array_equal(maxima["statistic"], dataset["peak"].max(dataset["peak"].dims[1:]))
    for name in ("statistic", "frequency"):
        np.testing.assert_array_equal(maxima[name], quiet.sub_bands()[name])
    place = dataset.isel(dataset["peak"].argmax(...))
    for name in set(loudest.data_vars) - {"statistic"}:
        assert loudest[name] == place.get(f"peak_{name.rstrip('_')}", place.get(name))
    assert float(loudest["statistic"]) == quiet["loudest"]["statistic"]
    assert float(nbdask.threshold(dataset)) == pytest.approx(quiet["thresholds"]["paper"], rel=1e-12)


def test_the_verdict_takes_its_threshold_from_the_public_reduction(model, quiet, monkeypatch):
    monkeypatch.setattr(selection, "threshold", lambda *given: 2 * nbdask.threshold(*given))
    doubled = search(model, noise()).run(quick=True)
    assert doubled["threshold"] == pytest.approx(2 * quiet["thresholds"]["gaussian"])


def test_the_store_holds_the_lazy_dataset(model, quiet):
    stored, lazy = quiet.dataset(), search(model, noise()).dataset()
    xr.testing.assert_equal(stored, lazy)
    assert lazy.attrs.items() <= stored.attrs.items()


def test_a_search_resumes_and_repairs_its_store(model, folder, quiet, tmp_path):
    shutil.copytree(folder, out := tmp_path / "copy")
    next(each for each in (out / "search.zarr/peak/c").rglob("*") if each.is_file()).unlink()
    again = search(model, noise()).run(out, quick=True)
    assert again["chunks"] == {"total": quiet["chunks"]["total"], "reused": quiet["chunks"]["total"] - 1}
    assert again["loudest"] == quiet["loudest"]
    # Its report is drawn from the store alone.
    assert "map" in " ".join(again.plots())


def test_keeping_only_the_maxima_changes_no_result(model, quiet, tmp_path, monkeypatch):
    # Several blocks then make a chunk, as they do in a huge search.
    monkeypatch.setattr(maxima, "least_templates", lambda templates, _: templates / 2)
    result = search(model, noise(), keep="maxima").run(tmp_path)
    for name in ("statistic", "frequency", "spindown", "h0"):
        np.testing.assert_allclose(result.sub_bands()[name], quiet.sub_bands()[name], rtol=2e-4)
    assert result["threshold"] == pytest.approx(quiet["threshold"])
    assert result["kept"] == ("peaks" if model.columns else "maxima")
    assert model.columns or result.dataset()["peak"].size <= 4 * result.dataset().sizes["sub_band"]


def test_a_hardware_injection_is_labelled_and_a_signal_beside_it_is_found(model, tmp_path):
    """The injection is at another position, from which its Doppler shift meets the search's."""
    near = {"RAJ": "05:35:00", "DECJ": "+22:30:00", "F0": 29.9996, "F1": 0, "PEPOCH": 58578}
    (tmp_path / "a.par").write_text(par_text(PSRJ="PULSAR99", **near, H0=3e-24, COSIOTA=0.5))
    (tmp_path / "far.par").write_text(par_text(F0=40))
    (tmp_path / "off.par").write_text(par_text(**near | {"F0": 30.0007}))
    injected = nbdask.Signal.from_par(nbdask.read_par(tmp_path / "a.par"), START + 4 * DAY)
    data = with_signal(model.name, SCENE.with_signal(noise(), injected), 30, 1.2e-3)
    result = search(model, data).run(quick=True, hardware_injections=tmp_path)
    found = [(each["status"], each.get("hardware_injection")) for each in result["candidates"]]
    assert sorted(found) == [("signal", None), ("vetoed", "PULSAR99")]
    assert result["loudest"]["frequency"] == pytest.approx(SCENE.frequency + 1.2e-3, abs=2e-5)
    assert "hardware injections: PULSAR99" in repr(result)


def test_noise_is_no_signal_and_gets_a_limit_near_the_planned_one(model, quiet, monkeypatch):
    plan = nbdask.plan(SCENE.pulsar, noise(), **REGION, **OPTIONS[model.name])
    assert (quiet["verdict"], quiet["signal_model"], plan["signal_model"]) == ("no_signal", *[model.name] * 2)
    assert (plan["templates"], plan["chunks"]["total"]) == (quiet["templates"], quiet["chunks"]["total"])
    assert plan["threshold"] == pytest.approx(quiet["thresholds"]["gaussian"], rel=0.1)
    # The loudest event of noise is below the threshold, by chance. The limit is planned for that level too.
    assert quiet["upper_limit"]["h0"] / plan["sensitivity"]["h0"] < 1.1
    level = {"p_threshold": min(quiet["loudest"]["p_overall"], 0.999)}
    planned = nbdask.plan(SCENE.pulsar, noise(), **REGION, **OPTIONS[model.name], **level)
    # No threshold is as low as a loudest event with p = 1, so the limit is set at the plan's level.
    monkeypatch.setattr(Injector, "limit_levels", lambda *_: np.array([planned["threshold"]]))
    limit = search(model, noise()).run()["upper_limit"]
    assert limit["h0"] / planned["sensitivity"]["h0"] == pytest.approx(1, abs=0.1)
    assert plan["cost"]["seconds"] > 0
    assert f"{plan['templates']:,}" in repr(plan)


def test_a_signal_is_detected_by_the_models_own_vetoes(model):
    result = search(model, with_signal(model.name, noise(), 30, OFFSET)).run()
    (candidate,) = result["candidates"]
    assert (result["verdict"], result["upper_limit"]) == ("detection", None)
    assert candidate["frequency"] == pytest.approx(SCENE.frequency + OFFSET, abs=2e-5)
    assert [each["name"] for each in candidate["checks"]][: len(model.vetoes)] == [
        each.name for each in model.vetoes
    ]


@pytest.mark.parametrize("name", [each.name for each in table.MODELS])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_signal_is_found_with_its_parameters_on_every_axis_and_with_every_emission(name, case):
    result, signal = case.search(name).run(quick=not case.others), case.signal
    (found,) = result["candidates"]
    assert (result["verdict"], result["emission"]) == ("detection", signal.amplitude.emission)
    assert all(result[each] > 1 for each in case.axes)
    # The grid itself holds the signal, and does not leave it to the follow-up.
    assert found["statistic"] > 0.6 * found["snr"] ** 2
    assert found["h0"] == pytest.approx(signal.amplitude.h0, rel=0.2, abs=0)

    true, angles = (
        {"frequency": signal.frequency},
        {key: getattr(signal.amplitude, key) for key in ("cos_iota", "psi")},
    )
    assert {key: found[key] for key in angles} == pytest.approx(angles, abs=0.15)
    # The intervals of a track's angles leave out its own error, and its slope includes its wandering.
    if name != "tracked":
        spin = {"spindown": signal.spindown, "second_spindown": signal.second_spindown}
        true |= angles | (spin if signal.second_spindown else {})
    values, intervals = (
        found | found.get("timing", {}),
        found["intervals"] | found.get("timing_intervals", {}),
    )
    for key, value in (true | case.timing).items():
        # A 90% interval is 3.3 standard deviations wide.
        assert abs(values[key] - value) <= np.ptp(intervals[key]), key
    for other in case.others:
        low, high = result["targeted"]["dual_harmonic"]["intervals"]["C21"]
        assert abs((low + high) / 2 - other.amplitude.h0) < 0.3 * other.amplitude.h0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scalar": True, "harmonic": 1}, "--scalar is a targeted search .* Add --targeted"),
        ({"r_mode": True, "harmonic": 1}, "--r-mode sets the frequencies itself"),
        ({"r_mode": True, "dual_harmonic": True}, "--r-mode sets the frequencies itself"),
        ({"dual_harmonic": True, "harmonic": 1}, "Leave out --harmonic"),
        ({"dual_harmonic": True}, "--dual-harmonic is for a signal that follows a par file|do not hold"),
        ({"r_mode": True}, "Give --par or --pulsar, or .* --age"),
        ({"vary": {"A1": (0.1, 0.2)}}, "A1"),
    ],
    ids=lambda each: ", ".join(each) if isinstance(each, dict) else "",
)
def test_an_emission_or_an_axis_that_does_not_apply_is_refused(model, settings, message):
    with pytest.raises(nbdask.InputError, match=message):
        search(model, noise(), **settings)


def test_a_scalar_signal_is_found_by_the_targeted_search_and_refused_by_any_other(model):
    source, settings = CASES["dual harmonic"].searched, {"scalar": True, "harmonic": 1, "targeted": True}
    signal = nbdask.Signal(source, nbdask.Amplitude(3e-24, 0, 0, 1, emission="scalar"), 30, 0, START + DAY)
    data = nbdask.simulate(signal, start=START, days=2, band=0.004, seed=0)
    if OPTIONS[model.name]:
        with pytest.raises(nbdask.InputError, match="--targeted has one steady template"):
            nbdask.Search(data, source, **settings, **OPTIONS[model.name])
        return
    result = nbdask.Search(data, source, **settings).run(quick=True)
    assert (result["verdict"], result["emission"]) == ("detection", "scalar")
    drawn = result.posterior_samples()["hscalarb_f"]
    assert abs(drawn.mean() - signal.amplitude.h0) < 3.3 * drawn.std() < 0.2 * signal.amplitude.h0


def test_a_signal_in_detectors_that_disagree_is_an_outlier_that_the_limit_leaves_out(model):
    data = with_signal(
        model.name, noise(), 40, OFFSET, gain=lambda series: -1 if series.detector == "L1" else 1
    )
    result = search(model, data).run()
    assert result["verdict"] == "outlier"
    assert any(
        low < SCENE.frequency + OFFSET < high for low, high in result["upper_limit"]["excluded_ranges"]
    )


def test_a_line_is_vetoed(model):
    scene = replace(SCENE, position=ECLIPTIC_POLE)
    result = search(model, scene.with_line(noise(scene), 80, 5e-4), scene).run(quick=True)
    assert (result["verdict"], {each["status"] for each in result["candidates"]}) == ("no_signal", {"vetoed"})


def test_the_report_shows_every_figure_and_the_models_own_columns(model, folder, quiet):
    page, own = (folder / "report.html").read_text("utf-8"), table.sections_of(quiet)
    assert all(
        f"plots/{name}.pdf" in page and (folder / f"plots/{name}.pdf").exists() for name in quiet.plots()
    )
    assert f"threshold on {own.statistic}<" in page
    assert all(f"  {name} " in repr(quiet) for name in own.event_rows(quiet["loudest"]))
    with (folder / "candidates.csv").open(encoding="utf-8") as file:
        assert set(own.columns) & quiet["loudest"].keys() <= set(next(csv.reader(file)))


def test_its_options_work_on_the_command_line_and_in_a_campaign(model, quiet, tmp_path, capsys):
    noise().save(data := tmp_path / "data.zarr")
    source = dict(zip(("ra", "dec"), np.degrees(SCENE.position).tolist(), strict=True))
    options = {"data": str(data), **source, **REGION, **OPTIONS[model.name]}
    words = [
        each
        for name, value in options.items()
        for each in (flag(name), *map(str, np.atleast_1d(value)))
        if each != "True"
    ]
    assert main(["plan", *words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["templates"] == quiet["templates"]

    lines = ["[[pulsar]]", *(f"{name} = {json.dumps(value)}" for name, value in options.items())]
    (tmp_path / "campaign.toml").write_text("\n".join(lines), "utf-8")
    (row,) = nbdask.run_campaign(tmp_path / "campaign.toml", out=tmp_path / "out", scheduler="threads").rows
    assert (row.status, row.signal_model) == ("no signal", model.name)
    assert row.h0_limit == pytest.approx(quiet["upper_limit"]["h0"], rel=0.01, abs=0)
