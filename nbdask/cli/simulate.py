"""``nbdask simulate``: write Gaussian noise, a signal or both to a band store."""

import argparse
import secrets
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nbdask.arrays import Floats
from nbdask.campaign.simulation import simulate_campaign
from nbdask.cli import options, plan
from nbdask.cli.options import Outcome
from nbdask.errors import InputError
from nbdask.io import intervals
from nbdask.io.bands.store import check_free
from nbdask.io.named import named_pulsar
from nbdask.io.noise_curve import given_noise, noise_curves
from nbdask.io.sources.band import DEFAULT_BAND, Band
from nbdask.io.sources.data import Data
from nbdask.physics.constants import DAY
from nbdask.physics.modes import EMISSIONS, MOUNTAIN, R_MODE, SCALAR
from nbdask.planning.schedule import DEFAULT_DETECTORS
from nbdask.preprocess.signal import Signal, random_walk
from nbdask.preprocess.simulation import DEFAULT_NOISE, add_signal, observing_times, simulate
from nbdask.search.region import asked_band, band_between
from nbdask.search.settings import Settings, flag, length_of_time
from nbdask.timing.injection import par_amplitude, par_window
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.spin_region import Remnant

#: The data, the signal in them, and a record of where the noise came from.
_Simulated = tuple[Data, list[Signal], dict[str, Any]]
#: The arguments that a campaign's simulation uses. The file gives the rest.
_WITH_CAMPAIGN = (
    "command", "run", "json", "out", "campaign", "detector", "start", "days", "segments", "duty_cycle",
    "noise", "seed",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="STORE", help="a new folder or URL for the data")
    options.add_source(parser)
    parser.add_argument("--campaign", metavar="FILE.toml", help="write a store for each source of a campaign")
    add = parser.add_argument_group("the signal").add_argument
    add("--h0", type=float, help="strain amplitude (default: the par file's H0 or C21, or 0 for only noise)")
    add("--cos-iota", type=float, metavar="X", help="cosine of the inclination (default: COSIOTA, or 0)")
    add("--psi", type=float, metavar="RAD", help="polarisation angle (default: PSI, or 0)")
    add("--phase", type=float, metavar="RAD", help="phase at the reference time (default: from PHI0, or 0)")
    add("--frequency", type=float, metavar="HZ", help="at the reference time (default: from the par file)")
    add("--spindown", type=float, metavar="HZ/S", help="(default: the par file's, scaled to --frequency)")
    add("--second-spindown", type=float, metavar="HZ/S²", help="(default: the par file's, scaled likewise)")
    add(
        "--r-mode", action="store_true", help="an r-mode; without --frequency, the data hold its whole region"
    )
    add("--age", metavar="T", help="the ḟ and f̈ of a star of this age; the data hold its whole region")
    add("--braking-index", nargs="+", type=float, metavar="N", help="that star's, or a range (default: 2 7)")
    add("--harmonic", **options.HARMONIC, default=2.0)
    add(
        "--dual-harmonic", action="store_true", help="add a band at the rotation frequency, with l = 2, m = 1"
    )
    add(
        "--c21",
        type=float,
        metavar="X",
        help="the amplitude in that band (default: the par file's C21, or 0)",
    )
    add("--scalar", action="store_true", help="with --harmonic 1: the scalar wave of a dipole, of this --h0")
    add("--reference-gps", **options.TIME, help="reference time (default: middle of the data)")
    add("--band", type=float, metavar="HZ", help="full width around the signal's frequency (default: 0.02)")
    add("--transient", choices=("rect", "exp"), help="a signal that starts, and then stops or decays")
    add("--onset", **options.TIME, help="when a transient starts, in GPS seconds or as a UTC date")
    add("--duration", metavar="T", help="its τ, in seconds or with a unit: 3600, 12h, 5d")
    add("--wander", metavar="T", help="the frequency walks at random, by up to 1/(2T) in each time T")

    add = parser.add_argument_group("Gaussian noise, used unless --data is given").add_argument
    add("--detector", **options.MANY, type=str.upper, metavar="NAME", help="(default: H1 and L1)")
    add("--days", type=float, metavar="D", help="span from --start, the first segment or O3 (default: 30)")
    add("--duty-cycle", type=float, metavar="X", help="random gaps leave this fraction of the time")
    add("--noise", **options.MANY, metavar="ASD", help="1/√Hz, or a curve; V1:ASD for one (default: 1e-23)")
    add("--seed", type=int, help="the same seed gives the same noise (default: random, and printed)")
    options.add_data(parser)


def run(args: argparse.Namespace) -> Outcome:
    if args.campaign is not None:
        return _of_campaign(args)
    check_free(args.out)
    pulsar = named_pulsar(vars(args))
    if args.ra is not None and args.frequency is None:
        raise InputError("A source without a par file has no frequency. Give --ra, --dec and --frequency.")
    if args.dual_harmonic and (args.harmonic != 2 or (args.par is None and args.pulsar is None)):
        raise InputError(
            "--dual-harmonic is for a pulsar's first two harmonics. Give --par, and no --harmonic."
        )
    if args.scalar and (args.harmonic != 1 or args.h0 is None):
        raise InputError(
            "--scalar is a signal at the rotation frequency. Add --harmonic 1, and give its --h0."
        )
    if args.c21 is not None and not args.dual_harmonic:
        raise InputError("--c21 is for --dual-harmonic. Add that, or give --harmonic 1 and --h0.")
    if args.wander is not None and args.dual_harmonic:
        raise InputError("--wander is for a signal at one harmonic. Leave out that or --dual-harmonic.")
    data, (signal, *added), origin = (
        _with_real_noise(args, pulsar) if args.data else _with_gaussian_noise(args, pulsar)
    )
    for detector in data.detectors:
        pulsar.check_covers(data.segments(detector))
    described = {
        "pulsar": pulsar.name,
        "frequency": signal.frequency,
        "spindown": signal.spindown,
        "reference_gps": signal.reference_gps,
        **asdict(signal.amplitude),
    }
    if signal.second_spindown is not None:
        described["second_spindown"] = signal.second_spindown
    if added:
        described |= {"C21": added[0].amplitude.h0, "phase21": added[0].amplitude.phase}
    if signal.transient:
        described |= {name: getattr(signal, name) for name in ("transient", "onset_gps", "duration")}
    if signal.wandering:
        described["wandering"] = [list(each) for each in signal.wandering]
    data.save(args.out, {"made_by": "simulate", "par": pulsar.text, "signal": described, **origin})
    result = {"out": args.out, **data.summary(), "signal": described, **origin}
    del result["provenance"], result["fingerprint"]
    return Outcome(result, _text(result, args.harmonic))


def _signals(args: argparse.Namespace, pulsar: Pulsar, times: Floats, seed: int) -> list[Signal]:
    start, end = float(times.min()), float(times.max())
    model = PhaseModel(pulsar, (start + end) / 2 if args.reference_gps is None else args.reference_gps)
    frequency = args.harmonic * model.frequency if args.frequency is None else args.frequency
    spindown = model.spindown * frequency / model.frequency if args.spindown is None else args.spindown
    given = {name: getattr(args, name) for name in ("h0", "cos_iota", "psi", "phase")}
    chosen = {name: value for name, value in given.items() if value is not None}
    chosen |= {"emission": SCALAR.name} if args.scalar else {"emission": R_MODE.name} if args.r_mode else {}
    alone = not (args.dual_harmonic or args.scalar)
    amplitude = replace(par_amplitude(model, args.harmonic, alone=alone), **chosen)
    duration = args.duration and length_of_time(args.duration, "--duration")
    window = par_window(pulsar, args.transient, args.onset, duration)
    signal = Signal(pulsar, amplitude, frequency, spindown, model.reference_gps, *window)
    signal = _in_region(args, replace(signal, second_spindown=args.second_spindown))
    if args.wander is not None:
        length, rng = length_of_time(args.wander, "--wander"), np.random.default_rng(abs(seed))
        signal = replace(signal, wandering=random_walk(start, end, model.reference_gps, length, rng))
    if not args.dual_harmonic:
        return [signal]
    own = par_amplitude(model, 1, alone=False)
    own = replace(
        own, h0=own.h0 if args.c21 is None else args.c21, cos_iota=amplitude.cos_iota, psi=amplitude.psi
    )
    first = replace(signal, amplitude=own, frequency=frequency / 2, spindown=spindown / 2)
    return [signal, replace(first, second_spindown=args.second_spindown and args.second_spindown / 2)]


def _region(args: argparse.Namespace, model: PhaseModel) -> Band | None:
    """The band of ``--r-mode`` or ``--age``, at the signal's frequency if that is given."""
    given = {name: getattr(args, name) for name in ("r_mode", "age", "harmonic", "dual_harmonic")}
    indices = args.braking_index and args.braking_index * (2 if len(args.braking_index) == 1 else 1)
    settings = Settings(**given, braking_index=indices)
    if not settings.has_region:
        return None
    if args.frequency is None:
        return asked_band(model, settings)
    return band_between(model, settings, args.frequency, args.frequency)


def _in_region(args: argparse.Namespace, signal: Signal) -> Signal:
    """The signal in the middle of the region. A remnant's has the middle braking index."""
    if not (band := _region(args, signal.phase_model)) or not (region := band.region):
        return signal
    if isinstance(region, Remnant):
        region = replace(region, braking_index=(sum(region.braking_index) / 2,) * 2)
    given: dict[str, Any] = {
        name: (each, each)
        for name in ("spindown", "second_spindown")
        if (each := getattr(args, name)) is not None
    }
    own, model = replace(region, **given).templates(band.centre, 0.5, 0.5), signal.phase_model
    spindowns = float(own.spindown(model)), float(own.second_spindown(model))
    return replace(signal, frequency=band.centre, spindown=spindowns[0], second_spindown=spindowns[1])


def _width(args: argparse.Namespace, signal: Signal, span: float) -> float | None:
    """The width of the data, which hold all the spin-downs of a region."""
    if not (band := _region(args, signal.phase_model)):
        return args.band
    if args.band is not None or args.frequency is not None:
        half = (DEFAULT_BAND if args.band is None else args.band) / 2
        band = replace(band, low=signal.frequency - half, high=signal.frequency + half)
    return signal.width_holding(band, span)


def _seed(args: argparse.Namespace) -> int:
    return secrets.randbelow(2**31) if args.seed is None else int(args.seed)


def _with_gaussian_noise(args: argparse.Namespace, pulsar: Pulsar) -> _Simulated:
    for name in (
        "data_1f",
        "heterodyne_par",
        "channel",
        "sft_window",
        "quality",
        "exclude",
        "skip_bad_files",
    ):
        if getattr(args, name):
            raise InputError(f"{flag(name)} is for given data. Leave it out, or give --data.")
    detectors = [name for given in args.detector or DEFAULT_DETECTORS for name in given.split(",")]
    (start, days), seed = plan.start_and_days(args), _seed(args)
    spans = observing_times(detectors, start, days, args.segments)
    signals = _signals(args, pulsar, times := intervals.union(spans.values()), seed)
    width = _width(args, signals[0], float(np.ptp(times)))
    noise = [_noise_levels(args.noise or [], detectors, each.band(width or DEFAULT_BAND)) for each in signals]
    data = simulate(
        signals,
        detectors=detectors,
        start=start,
        days=days,
        segments=args.segments,
        duty_cycle=1.0 if args.duty_cycle is None else args.duty_cycle,
        noise=noise,
        band=width,
        seed=seed,
    )
    return data, signals, dict(zip(("noise", "noise_1f"), noise, strict=False)) | {"seed": seed}


def _with_real_noise(args: argparse.Namespace, pulsar: Pulsar) -> _Simulated:
    for name in ("noise", "detector", "duty_cycle", *["seed"] * (args.wander is None)):
        if getattr(args, name) is not None:
            raise InputError(f"{flag(name)} is for Gaussian noise. Leave it out, or leave out --data.")
    if args.days is not None and args.end is not None:
        raise InputError("--days and --end both say where the data end. Give one of them.")
    if args.days is not None:
        if args.start is None:
            raise InputError("With --data, --days needs --start. Give both, or neither.")
        args.end = args.start + args.days * DAY
    data = options.read_data(args, pulsar)
    signals = _signals(args, pulsar, np.array([data.start, data.end]), seed := _seed(args))
    origin = {"added_to": data.fingerprint} | ({"seed": seed} if args.wander else {})
    width = _width(args, signals[0], data.end - data.start)
    return add_signal(data, signals, width), signals, origin


def _of_campaign(args: argparse.Namespace) -> Outcome:
    given = {name for name, value in vars(args).items() if value not in (None, []) and value is not False}
    if others := sorted(given - {*_WITH_CAMPAIGN, *["harmonic"] * (args.harmonic == 2)}):
        raise InputError(f"{flag(others[0])} does not go with --campaign. Leave one of them out.")
    chosen = {key: getattr(args, key) for key in given & {"start", "segments", "duty_cycle", "seed"}}
    made = simulate_campaign(args.campaign, args.out, **plan.assumed_observation(args) | chosen)
    line = "  {store}: {band:.3g} Hz around {frequency:.4f} Hz, with h0 = {h0:g}".format
    lines = [f"Wrote {args.out}, with the seed {made['seed']}:", *(line(**each) for each in made["stores"])]
    return Outcome(made, "\n".join(lines))


def _noise_levels(given: list[str], detectors: list[str], band: Band) -> dict[str, float]:
    levels = dict.fromkeys(detectors, str(DEFAULT_NOISE)) | given_noise(given, detectors)
    if others := sorted(levels.keys() - set(detectors)):
        raise InputError(f"--noise names {others[0]}, which is not simulated. Add --detector {others[0]}.")
    curves = noise_curves(levels, detectors, may_be_zero=True)
    return {name: each.level(band) for name, each in curves.items()}


def _text(result: dict[str, Any], harmonic: float) -> str:
    signal = result["signal"]
    lines = [f"Wrote {result['out']}: {result['days']:.4g} days from GPS {result['start_gps']:.0f}"]
    for band in result["bands"]:
        levels = result.get("noise_1f" if "C21" in signal and band["high"] < signal["frequency"] else "noise")
        noise = f", noise {levels[band['detector']]:g}/√Hz" if levels else ""
        lines.append(
            f"  {band['detector']}      {band['low']:.4f} to {band['high']:.4f} Hz, "
            f"{band['duty_cycle']:.0%} of the time{noise}"
        )
    if signal["h0"]:
        lines += [
            f"  signal  {signal['frequency']:.9f} Hz, {signal['spindown']:.6g} Hz/s "
            f"at GPS {signal['reference_gps']:.1f}",
            f"          h0 {signal['h0']:g}, cos ι {signal['cos_iota']:g}, ψ {signal['psi']:g}, "
            f"phase {signal['phase']:g}",
        ]
        if "second_spindown" in signal:
            lines.append(f"          f̈ {signal['second_spindown']:.6g} Hz/s²")
        if signal["emission"] != MOUNTAIN.name or harmonic != 2:
            lines.append(f"          {EMISSIONS[signal['emission']].description}")
    else:
        lines.append("  signal  none (--h0 adds one)")
    if "C21" in signal:
        lines.append("  at 1f   C21 {C21:g}, phase {phase21:g}".format(**signal))
    if "transient" in signal:
        lines.append("  window  {transient}, from GPS {onset_gps:.0f}, τ = {duration:g} s".format(**signal))
    if "wandering" in signal:
        lines.append(f"  wanders over {1e6 * np.ptp(signal['wandering'], axis=0)[1]:.3g} µHz")
    if "seed" in result:
        lines.append(f"  seed    {result['seed']}")
    return "\n".join(lines)
