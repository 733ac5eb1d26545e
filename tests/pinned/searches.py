"""Seeded searches of every signal model, whose results are pinned in ``results.json``.

``python -m tests.pinned.searches`` writes that file again. Do so only for a change that is meant to move the
numbers, and list that change in the changelog.
"""

import json
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import nbdask
from tests.sources import pulsar
from workflows.measure_semicoherent import with_jumps
from workflows.scenes import DAY, ECLIPTIC_POLE, START, Scene

PINNED = Path(__file__).with_name("results.json")
SCENE = Scene(days=8, band=4e-3, spindowns=12)
MODELS = {
    "coherent": {},
    "semicoherent": {"coherence_time": "1d"},
    "transient": {"transient": "rect", "onset": (START + DAY, START + 2 * DAY), "duration": ("6h", "4d")},
}
_EVENT = (
    "status", "statistic", "p_overall", "sub_bands", "frequency", "spindown", "twoF", "h0", "cos_iota",
    "onset_gps", "duration", "ln_bayes_factor", "mean_twoF",
)  # fmt: skip
_LIMIT = ("h0", "H0", "loudest_statistic", "excluded_ranges", "median_sub_band_h0", "depth", "injections")


def noise(scene=SCENE):
    return scene.observe(3)


def with_signal(model, data, snr, offset, scene=SCENE, gain=lambda series: 1):
    """A signal of the model's own kind, whose samples are multiplied by ``gain(series)``."""
    rng = np.random.default_rng(round(snr))
    signal = scene.random_signal(noise(scene), snr, rng, offset)
    if model == "semicoherent":
        phases = np.exp(2j * np.pi * rng.random(8))
        return scene.with_changed_signal(
            data, signal, lambda each: gain(each) * phases[((each.gps - START) // (2 * DAY)).astype(int)]
        )
    if model == "transient":
        louder = replace(signal.amplitude, h0=2 * signal.amplitude.h0)
        signal = replace(
            signal, amplitude=louder, transient="rect", onset_gps=START + 1.4 * DAY, duration=2 * DAY
        )
    return scene.with_changed_signal(data, signal, gain)


def quiet(model):
    return SCENE.search(noise(), quick=False, **MODELS[model])


def two_signals(model):
    data = with_signal(model, with_signal(model, noise(), 60, -1e-3), 20, 1.2e-3)
    return SCENE.search(data, **MODELS[model])


def line(model):
    scene = replace(SCENE, position=ECLIPTIC_POLE)
    return scene.search(scene.with_line(noise(scene), 80, 5e-4), quick=False, **MODELS[model])


def wrong_detector(model):
    data = with_signal(model, noise(), 40, 3e-4, gain=lambda series: -1 if series.detector == "L1" else 1)
    return SCENE.search(data, quick=False, **MODELS[model])


def with_priors(model):
    """A pulsar with a glitch and a distance, so that there is a targeted result and a limit on the star."""
    source = pulsar(DIST=2, GLEP_1=58576.1, GLF0_1=1e-6)
    data = nbdask.simulate(source, start=START, days=8, band=0.004, duty_cycle=0.8, seed=5)
    own = {"transient": "exp", "duration": ("6h", "2d")} if model == "transient" else MODELS[model]
    priors = {"orientation": (1.1, 0.1, 0.3, 0.1), "calibration_error": ["H1:0.05,0.03", "L1:0.1,0.1"]}
    return nbdask.Search(data, source, band=0.002, statistic="2F", **own, **priors).run()


def stops():
    data = with_signal("coherent", noise(), 50, 3e-4, gain=lambda series: series.gps < START + 4 * DAY)
    return SCENE.search(data, quick=False)


def loses_its_phase():
    rng = np.random.default_rng(1)
    signal = SCENE.random_signal(noise(), 60, rng, 3e-4)
    return SCENE.search(with_jumps(noise(), signal, band=SCENE.band, every=DAY, rng=rng))


def steady_in_a_transient_search():
    return SCENE.search(with_signal("coherent", noise(), 40, 3e-4), **MODELS["transient"])


def planned(model):
    region = {"frequency": (59.998, 60.002), "spindown": (-2e-11, 2e-11)}
    plan = nbdask.plan(SCENE.pulsar, noise(), cost=False, **region, **MODELS[model])
    return {key: plan[key] for key in ("templates", "threshold", "grid_loss")} | {
        "h0": plan["sensitivity"]["h0"]
    }


def essentials(result):
    """The verdict, the candidates and the limits."""

    def event(each):
        checks = {check["name"]: check["outcome"] for check in each["checks"]}
        return {key: each[key] for key in _EVENT if key in each} | {"checks": checks}

    limit = result["upper_limit"] or {}
    return {
        **{key: result[key] for key in ("verdict", "templates", "threshold", "spoilt_ranges")},
        "loudest": event(result["loudest"]),
        "candidates": [event(each) for each in result["candidates"]],
        "upper_limit": {key: limit[key] for key in _LIMIT if key in limit},
        "by_duration": [each["h0"] for each in limit.get("by_duration", ())],
        "isotropic": (limit.get("isotropic") or {}).get("h0"),
        "targeted": (result["targeted"] or {}).get("h0_limit"),
    }


SEARCHES = {
    f"{model} {search.__name__}": partial(search, model)
    for model in MODELS
    for search in (quiet, two_signals, line, wrong_detector, with_priors)
} | {each.__name__: each for each in (stops, loses_its_phase, steady_in_a_transient_search)}
PLANS = {f"{model} plan": partial(planned, model) for model in MODELS}


def outcome(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nbdask.InputWarning)
        return PLANS[name]() if name in PLANS else essentials(SEARCHES[name]())


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(outcome(name))}" for name in SEARCHES | PLANS)
    PINNED.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
