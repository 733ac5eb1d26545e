"""``--targeted``: its verdict, its folder, its plan, and what it hands on."""

import json
from dataclasses import replace

import numpy as np
import pytest

import nbdask
from nbdask.cli.main import main
from nbdask.preprocess.signal import inject
from nbdask.timing.phase_model import PhaseModel
from tests.inference.lal_data import STAR, lal_data
from tests.sources import START, par_text, pulsar
from workflows.lal_targeted import model

KEYS = {"H0": 4e-24, "COSIOTA": 0.3, "PSI": 1.2, "PHI0": 0.7}
TIMES = {"start": START, "days": 3, "band": 0.002, "seed": 1}


def signal(h0, **keys):
    return nbdask.Signal.from_par(pulsar(**STAR, **KEYS | {"H0": h0}, **keys), START)


def targeted(data, star=None, out=None, *, settings=(), **running):
    return nbdask.Search(data, star or pulsar(**STAR), targeted=True, **dict(settings)).run(out, **running)


def test_it_has_the_numbers_of_a_search_with_no_grid_and_a_folder_of_its_own(tmp_path, capsys):
    nbdask.simulate(pulsar(**STAR), **TIMES).save(tmp_path / "data.zarr")
    (tmp_path / "star.par").write_text(par_text(**STAR))
    words = f"search --par {tmp_path}/star.par --data {tmp_path}/data.zarr --distance 2 --scheduler threads"
    alone = [*words.split(), "--targeted", "--out", f"{tmp_path}/out"]
    assert main(alone) == 0
    text, result = capsys.readouterr().out, nbdask.open_result(tmp_path / "out")
    assert text.startswith(f"No signal from J0534+2200: h0 < {result['targeted']['h0_limit']:.2e} at the par")
    assert not (tmp_path / "out/search.zarr").exists()
    assert "plots/posterior.pdf" in (tmp_path / "out/report.html").read_text("utf-8")
    with pytest.raises(nbdask.InputError, match="no grid"):
        result.dataset()
    whole = nbdask.Search(nbdask.open_data(tmp_path / "data.zarr"), pulsar(**STAR), distance=2).run()
    for key in ("twoF", "h0_limit", "ln_bayes_factor", "ln_odds_coherent", "ellipticity"):
        assert result["targeted"][key] == pytest.approx(whole["targeted"][key], rel=1e-3), key

    # An interrupted run resumes, and a quick one leaves no stale report. Another search is refused.
    (tmp_path / "out/result.json").unlink()
    assert main([*alone, "--quick"]) == 0
    assert not {"report.html", "posterior_samples.csv"} & {each.name for each in (tmp_path / "out").iterdir()}
    assert nbdask.open_result(tmp_path / "out").posterior_samples(10)["h0"].shape == (10,)
    assert main([*words.split(), "--out", f"{tmp_path}/out"]) == 2
    assert "--targeted (was True" in capsys.readouterr().err
    assert main([*words.split(), "--out", f"{tmp_path}/out", "--overwrite", "--quick"]) == 0
    assert main(alone) == 2
    assert (tmp_path / "out/search.zarr").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"targeted": True, "coherence_time": "1d"}, "--coherence-time does not apply"),
        (
            {"targeted": True, "frequency": (59.2003, 59.2004)},
            "--targeted is for a signal that follows a par",
        ),
        ({"scalar": True, "harmonic": 1}, "Add --targeted"),
        ({"targeted": "yes"}, "--targeted is 'yes'"),
    ],
)
def test_options_that_contradict_it_are_refused(settings, message):
    with pytest.raises(nbdask.InputError, match=message):
        nbdask.Search(nbdask.simulate(pulsar(**STAR), **TIMES), pulsar(**STAR), **settings)


def test_a_signal_is_detected_in_two_detectors_and_is_an_outlier_in_one():
    assert repr(targeted(nbdask.simulate(signal(1e-24), **TIMES))).startswith("Signal detected")
    alone = nbdask.simulate(signal(1e-24), detectors="H1", **TIMES)
    assert "but one detector cannot tell it from a disturbance" in repr(result := targeted(alone))
    assert (result["verdict"], result["targeted"]["spoilt"]) == ("outlier", False)
    result = targeted(alone.join(nbdask.simulate(pulsar(**STAR), detectors="L1", **TIMES)))
    assert result["verdict"] == "outlier"
    assert "significant" not in repr(result)


def test_a_line_contaminates_it_whether_or_not_it_is_listed(tmp_path):
    band, model = signal(0).band(0.002), PhaseModel(pulsar(**STAR), START)
    first, second = nbdask.simulate(pulsar(**STAR), **TIMES).read(band)
    frequency = float(np.median(2 * model.frequency * model.rate(first.gps, "H1")))
    cycles = frequency * (first.gps - START) - first.heterodyne.turns(first.gps, "H1")
    noisy = replace(first, samples=first.samples + 5e-25 * np.exp(2j * np.pi * cycles))
    result = targeted(nbdask.Data.from_series([noisy, second]))
    assert (result["targeted"]["spoilt"], result["detected"]) == (True, False)
    assert "times the usual power" in repr(result).splitlines()[0]

    (tmp_path / "lines.txt").write_text(f"{frequency - 1e-3} {frequency + 1e-3}\n")
    listed = {"lines": f"H1:{tmp_path}/lines.txt"}
    result = targeted(nbdask.Data.from_series([noisy, second]), **listed)
    assert result["verdict"] == "no_signal"
    assert "of the data lie in listed lines, so that may not hold" in repr(result)
    assert targeted(nbdask.simulate(signal(1e-24), **TIMES), **listed)["detected"]


def test_timing_that_only_a_band_would_cover_gets_a_warning():
    star = pulsar(**STAR | {"PEPOCH": 58000}, F2="1e-20 1 1e-30")
    data, ranges = nbdask.simulate(star, **TIMES), {"band": 0.002, "spindown": (-7.6e-10, -7.2e-10)}
    assert nbdask.plan(star, data, cost=False, **ranges)["timing_status"] == "within ranges"
    with pytest.warns(nbdask.InputWarning, match="or search without --targeted, with --band"):
        result = targeted(data, star, settings=ranges)
    assert "credibility, if the timing keeps phase." in repr(result)


def test_with_glitches_it_can_use_the_longest_segment():
    star = pulsar(**STAR, GLEP_1=58575.4, GLF0_1=1e-7)
    result = targeted(data := nbdask.simulate(star, **TIMES), star, split_at_glitches=True)
    assert data.start + 3e4 < result["data"]["start_gps"] < data.end - 1.5 * 86_400
    assert "Only the segment between glitches" in result["warnings"][0]


def test_lalsuites_injection_is_shown_beside_the_recovered_signal_and_the_samples_have_its_keys(tmp_path):
    result = targeted(lal_data(tmp_path, KEYS, 2), pulsar(**STAR, **KEYS), tmp_path / "out")
    found, samples = (
        result["targeted"],
        np.genfromtxt(tmp_path / "out/posterior_samples.csv", names=True, delimiter=","),
    )
    for name, (low, high) in found["intervals"].items():
        assert abs(found["injection"][name] - found["medians"][name]) < high - low < 0.3, name
    assert found["injection"]["p_value"] > 0.01
    assert found["injection"]["snr"] == pytest.approx(result["loudest"]["snr"], abs=3)
    assert "injected    h0 = 4.00e-24, cos ι = 0.300" in repr(result)
    assert "The injected signal" in (tmp_path / "out/report.html").read_text("utf-8")
    for key, value in KEYS.items():
        assert abs(samples[key.lower()].mean() - value) < 3 * samples[key.lower()].std() < 0.3 * value, key
    assert np.quantile(samples["h0"], 0.95) == pytest.approx(found["h0_limit"], rel=0.005)


def test_a_wrong_gain_of_one_detector_shows_in_the_injection():
    first, second = nbdask.simulate(signal(4e-24), **TIMES).read(signal(0).band(0.002))
    data = nbdask.Data.from_series([first, replace(second, samples=second.samples * 0.8 * np.exp(0.3j))])
    found = targeted(data, signal(4e-24).pulsar)["targeted"]["injection"]
    assert found["p_value"] < 1e-6
    for name, gain in {"H1": (1, 0), "L1": (0.8, 0.3)}.items():
        own = found["detectors"][name]
        assert (own["amplitude_ratio"], own["phase_offset"]) == pytest.approx(gain, abs=3 * own["error"])
        assert own["error"] < 0.03


def test_the_samples_of_two_harmonics_have_lalsuites_keys(tmp_path):
    keys = {"C21": 8e-24, "PHI21": 1.0, "C22": 2e-24, "PHI22": 2.2, "COSIOTA": 0.3, "PSI": 1.2}
    result = targeted(
        lal_data(tmp_path, keys, 1, 2), pulsar(**STAR, **keys), settings={"dual_harmonic": True}
    )
    samples = result.posterior_samples(dual_harmonic=True)
    for key, value in keys.items():
        assert abs(samples[key.lower()].mean() - value) < 3 * samples[key.lower()].std() < 0.3 * value, key
    assert "injected    C21 = 8.00e-24, C22 = 2.00e-24" in repr(result)


def test_a_signal_at_the_rotation_frequency_alone_is_an_outlier(tmp_path):
    result = targeted(lal_data(tmp_path, {"C21": 4e-24}, 1, 2), settings={"dual_harmonic": True})
    assert repr(result).startswith("Outlier from J0534+2200: the two harmonics together")


@pytest.mark.parametrize("likelihood", ["gaussian", "student-t"])
def test_lalsuites_scalar_wave_is_recovered(tmp_path, likelihood):
    keys = {"HSCALARB": 3e-24, "PHI0SCALAR": 2.0}
    settings = {"harmonic": 1, "scalar": True, "likelihood": likelihood}
    result = targeted(lal_data(tmp_path, keys, 1), settings=settings)
    assert (result["detected"], result["emission"]) == (True, "scalar")
    samples = result.posterior_samples()
    for key, value in keys.items():
        own = samples[f"{key.lower()}_f"]
        assert abs(own.mean() - value) < 3 * own.std() < 0.2 * value, key
    # The data leave ι to its prior, which is then uniform. So h₀ = amplitude/sin ι has a known median.
    assert result["targeted"]["medians"]["h0"] == pytest.approx(
        2**0.5 * samples["hscalarb_f"].mean(), rel=0.01
    )


def test_a_simulated_scalar_wave_is_lalsuites_and_has_two_degrees_of_freedom(tmp_path, capsys):
    (tmp_path / "star.par").write_text(par_text(**STAR))
    words = f"--par {tmp_path}/star.par --harmonic 1 --scalar --json"
    made = f"simulate {words} --h0 3e-24 --cos-iota 0.6 --days 3 --seed 0 --out {tmp_path}/d.zarr"
    assert main(made.split()) == 0
    capsys.readouterr()
    words += f" --targeted --data {tmp_path}/d.zarr --out {tmp_path}/o --scheduler threads"
    assert main(["search", *words.split()]) == 0
    assert json.loads(capsys.readouterr().out)["threshold"] == pytest.approx(-2 * np.log(0.01))
    samples = nbdask.open_result(tmp_path / "o").posterior_samples()["hscalarb_f"]
    assert samples.mean() == pytest.approx(0.8 * 3e-24, abs=3 * samples.std())


@pytest.mark.parametrize("step", [1, 600])
def test_the_heterodyned_series_holds_lalsuites_model_and_its_weights_are_those_of_its_noise(tmp_path, step):
    star, band = pulsar(**STAR), signal(0).band(0.002)
    noise = nbdask.simulate(star, **TIMES | {"duty_cycle": 0.7, "noise": {"H1": 1e-23, "L1": 3e-23}}).read(
        band
    )
    noise[0].samples[100] = 1e-19
    data = nbdask.Data.from_series(inject(each, signal(4e-24)) for each in noise)
    series = nbdask.heterodyne(data, star, tmp_path / "out", step=step)
    for name in ("H1", "L1"):
        own = series.sel(detector=name)
        expected = model(tmp_path, par_text(**STAR, **KEYS), 2, name, own["gps"].values)
        assert float((abs(own - expected) ** 2 * own["weight"]).mean()) == pytest.approx(
            1, abs=4 / own.size**0.5
        )
        power = float((abs(expected) ** 2 * own["weight"]).sum())
        assert abs(complex((expected.conj() * own * own["weight"]).sum()) / power - 1) < 3 / power**0.5 < 0.4
        gps, real, imaginary, sigma = np.loadtxt(tmp_path / f"out/J0534+2200_{name}_2f.txt.gz").T
        assert (gps, real + 1j * imaginary) == (
            pytest.approx(own["gps"].values, abs=1e-5),
            pytest.approx(own.values),
        )
        assert 2 * sigma**2 == pytest.approx(1 / own["weight"].values)
    assert nbdask.open_data(tmp_path / "out", heterodyne_par=star).detectors == ("H1", "L1")
    with pytest.raises(nbdask.InputError, match="already exists"):
        nbdask.heterodyne(data, star, tmp_path / "out")


def test_its_plan_has_the_known_limit_with_data_or_without():
    """Dupuis and Woan (2005) give 10.8·√(Sₙ/T) for an average sky position."""
    star = pulsar(**STAR)
    without = nbdask.plan(star, start=START, days=3, noise=1e-23, targeted=True, dual_harmonic=True)
    assert without["targeted"]["C21_limit"] > 2 * without["targeted"]["C22_limit"]
    assert without["targeted"]["h0_limit"] == pytest.approx(10.8e-23 / (6 * 86_400) ** 0.5, rel=0.15)
    planned = nbdask.plan(star, nbdask.simulate(star, **TIMES), targeted=True)
    for key, name in (("targeted", "h0_limit"), ("sensitivity", "h0")):
        assert planned[key][name] == pytest.approx(without[key][name], rel=0.05)
    assert (planned["templates"], "keeping no grid" in repr(planned)) == (1, True)
