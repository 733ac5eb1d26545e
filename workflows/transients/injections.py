"""Transient signals added to simulated data: the loss of SNR², the limits' coverage, and the candidates."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import nbdask
from nbdask.atoms import compute_atoms
from nbdask.models.transient.maps import under
from nbdask.preprocess.signal import inject
from nbdask.search.observation import observe, on_phase_model
from nbdask.timing.template import Template
from workflows.scenes import DAY, START, Scene

HOUR = 3600.0
ONSETS, DURATIONS = (START + DAY, START + 2 * DAY), (HOUR, 192 * HOUR)
PARAMETERS = ("frequency", "onset_gps", "duration", "h0")


def make_scene(segments: Path | None) -> Scene:
    lists = tuple(f"{name}:{segments}/o3a_{name}_times.dat" for name in ("H1", "L1")) if segments else ()
    return Scene(days=10, band=3e-3, spindowns=20, segments=lists)


def make_search(scene: Scene, data: nbdask.Data, shape: str) -> nbdask.Search:
    return nbdask.Search(
        data,
        scene.pulsar,
        frequency=scene.frequency + scene.band * np.array([-0.5, 0.5]),
        spindown=(-scene.greatest_spindown, scene.greatest_spindown),
        transient=shape,
        onset=ONSETS,
        duration=DURATIONS,
    )


def random_signal(
    scene: Scene,
    search: nbdask.Search,
    rng: np.random.Generator,
    duration: float | None = None,
    anywhere: bool = False,
) -> nbdask.Signal:
    """An isotropically oriented signal with h₀ = 1e-24. Unless it may be ``anywhere``, it is in no gap."""
    windows = search._problem.model.ladder.windows
    duration = duration or float(np.exp(rng.uniform(*np.log(DURATIONS))))
    onsets = rng.uniform(*ONSETS, 1000)
    onset = onsets[0] if anywhere else onsets[windows.has_data(onsets, duration)][0]
    amplitude = nbdask.Amplitude(1e-24, rng.uniform(-1, 1), rng.uniform(0, np.pi), rng.uniform(0, 2 * np.pi))
    signal = scene.signal(
        amplitude, rng.uniform(-0.5, 0.5) * scene.band, rng.uniform(-1, 1) * scene.greatest_spindown
    )
    reference = search._problem.band.phase_model.reference_gps
    return replace(
        signal, reference_gps=reference, transient=windows.shape, onset_gps=onset, duration=duration
    )


def with_h0(signal: nbdask.Signal, h0: float) -> nbdask.Signal:
    return replace(signal, amplitude=replace(signal.amplitude, h0=h0))


def _without_noise(observation, signal: nbdask.Signal):
    """The signal alone, with the data's weights, and its SNR²."""
    weighted = [each.weighted for each in observation.streams]
    alone = [
        replace(each, series=inject(replace(each.series, samples=0 * each.series.samples), signal))
        for each in weighted
    ]
    pure = on_phase_model(alone, observation.phase_model, observation.centre)
    return pure, compute_atoms(
        under(pure, signal.window), Template(signal.frequency, signal.lambda_offset), 2
    ).two_f


def loss(trials: int, segments: Path | None, shape: str) -> dict:
    """The fraction of SNR² that the best window and template lose, for signals without noise."""
    scene, rng, losses = make_scene(segments), np.random.default_rng(0), []
    search = make_search(scene, data := scene.observe(0), shape)
    model, (layout,) = search._problem.model, search._problem.layouts
    observation = observe(data, layout.grid.band, for_transients=True)
    for _ in range(trials):
        pure, optimal = _without_noise(observation, random_signal(scene, search, rng))
        found = model.prepare(pure, model.band, True).scan(layout.grid, layout.sub_band, False).peak.max()
        losses.append(1 - found / optimal)
    error = np.std(losses) / np.sqrt(trials)
    return {"signals": trials, "mean": np.mean(losses), "error": error, "p90": np.quantile(losses, 0.9)}


def coverage(trials: int, segments: Path | None, data_sets: int) -> list[dict]:
    """At a short, a middle and a long duration: how many signals at the limit are louder than its level.

    Each signal is added to the raw data, which are then cleaned and searched. The data sets take the two
    shapes in turn.
    """
    scene, rows = make_scene(segments), [Counter() for _ in range(3)]
    for seed in range(data_sets):
        data, rng, shape = scene.observe(seed), np.random.default_rng(seed), ("rect", "exp")[seed % 2]
        search = make_search(scene, data, shape)
        if not (limit := search.run()["upper_limit"]) or limit["excluded_ranges"]:
            continue
        limits = limit["by_duration"]
        for row, own in zip(rows, (limits[0], limits[len(limits) // 2], limits[-1]), strict=True):
            row["duration"] = own["duration"]
            for _ in range(trials // data_sets):
                signal = random_signal(scene, search, rng, own["duration"], own["onset_fraction"] == 1)
                peaks = (
                    make_search(scene, scene.with_signal(data, with_h0(signal, own["h0"])), shape)
                    .dataset()
                    .compute()
                )
                # The loudest event of the noise is still in the data, and must not count as the signal.
                near = np.abs(peaks["peak_frequency"] - signal.frequency) < 5e-5 + 1 / signal.duration
                near &= np.abs(peaks["peak_onset"] - signal.onset_gps) < 2 * signal.duration
                row["signals"] += 1
                row["found"] += int((near & (peaks["peak"] > own["loudest_statistic"])).any())
    return [dict(each) for each in rows]


def candidates(trials: int, segments: Path | None) -> dict:
    """The outcomes of signals with an SNR from 12 to 40, and how often their 90% intervals hold the truth."""
    scene, counts = make_scene(segments), Counter()
    for seed in range(trials):
        data, rng, shape = scene.observe(seed), np.random.default_rng(seed), ("rect", "exp")[seed % 2]
        search = make_search(scene, data, shape)
        signal = random_signal(scene, search, rng, float(np.exp(rng.uniform(*np.log([3 * HOUR, 4 * DAY])))))
        optimal = _without_noise(observe(data, search._problem.band, for_transients=True), signal)[1]
        signal = with_h0(signal, signal.amplitude.h0 * 12 * (40 / 12) ** rng.random() / optimal**0.5)
        result = make_search(scene, scene.with_signal(data, signal), shape).run(quick=True)
        counts += Counter(
            {"signals": 1, result["verdict"]: 1, "one_candidate": len(result["candidates"]) == 1}
        )
        truth = vars(signal) | {"h0": signal.amplitude.h0}
        for name in PARAMETERS * result["detected"]:
            low, high = result["loudest"]["intervals"][name]
            counts[name] += int(low <= truth[name] <= high)
    return dict(counts)
