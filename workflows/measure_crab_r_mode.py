"""Time a whole r-mode search of the Crab, in simulated noise with the gaps and the spectrum of O1, and lines.

    python -m workflows.measure_crab_r_mode --reference-data FOLDER --work SCRATCH

FOLDER has ``par/J0534+2200.par``, ``segments/o1_*_times.dat`` and ``noise/O1-*.txt.gz``. The data take
1 GB in SCRATCH. The time is that of two otherwise idle cores.
"""

import argparse
import json
import shutil
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.fft

import nbdask
from nbdask.io.bands.store import begin_band_store, finish_band_store, write_piece
from nbdask.io.noise_curve import noise_curves
from nbdask.preprocess.simulation import gaussian_noise, middle, observing_times, sampling_for
from nbdask.search.region import asked_band
from nbdask.search.settings import Settings
from nbdask.timing.phase_model import PhaseModel
from workflows.manual import ROOT, publish, scientific, table
from workflows.measuring import hardware, measure

DETECTORS = ("H1", "L1")
#: The lines of each detector in a hertz, and the range of their SNR over the whole run in its own frame.
LINES_PER_HERTZ, LINE_SNRS = 28, (10, 1000)
#: The longest series that is made at once, in seconds.
PIECE = 86_400
MOST_BYTES = 3e9


def tones(time: np.ndarray, offsets: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Their sum at evenly spaced times. As a product of two matrices, it needs few exponentials."""
    width = min(512, len(time))
    coarse, fine = (
        np.exp(2j * np.pi * np.outer(each, offsets)) for each in (time[::width], time[:width] - time[0])
    )
    return ((coarse * amplitudes) @ fine.T).ravel()[: len(time)]


def simulate(reference: Path, store: Path, frequency: tuple[float, float] | None) -> int:
    """Write the data, unless they are there. Return their number of lines."""
    pulsar = nbdask.read_par(reference / "par/J0534+2200.par")
    lists = [f"{name}:{reference}/segments/o1_{name}_times.dat" for name in DETECTORS]
    spans = observing_times(DETECTORS, None, None, lists)
    curves = noise_curves({name: reference / f"noise/O1-{name}.txt.gz" for name in DETECTORS}, DETECTORS)
    band = asked_band(PhaseModel(pulsar, middle(spans)), Settings(r_mode=True, frequency=frequency))
    count, names = round(LINES_PER_HERTZ * (band.high - band.low)), []
    if begin_band_store(store, {"made_by": "simulate", "frequency": frequency}):
        return count * len(DETECTORS)
    for seed, (name, times) in enumerate(spans.items()):
        sampling, rng = sampling_for(name, times, band), np.random.default_rng(seed)
        centre, lines = sampling.heterodyne.frequency, rng.uniform(band.low, band.high, count)
        sizes = np.exp(rng.uniform(*np.log(LINE_SNRS), count)) * curves[name].at(lines)
        amplitudes = sizes / np.sqrt(2 * np.ptp(times, axis=1).sum()) * np.exp(2j * np.pi * rng.random(count))
        for start, end in times[np.ptp(times, axis=1) > 4 * sampling.step]:
            edges = np.linspace(start, end, 2 + int((end - start) / PIECE))
            for piece in np.c_[edges[:-1], edges[1:]]:
                white = gaussian_noise(sampling, piece[None], 1.0, rng)
                length = scipy.fft.next_fast_len(len(white.gps))
                colour = curves[name].at(centre + np.fft.fftfreq(length, sampling.step))
                noise = scipy.fft.ifft(scipy.fft.fft(white.samples, length) * colour)[: len(white.gps)]
                samples = noise + tones(white.gps - times[0, 0], lines - centre, amplitudes)
                names.append(f"{name}-{len(names):05}")
                write_piece(store, names[-1], [replace(white, samples=samples.astype(np.complex64))])
    finish_band_store(store, names)
    return count * len(DETECTORS)


def blocks(numbers: dict) -> dict[str, str]:
    limit, statuses = numbers["limit"], numbers["statuses"]
    rows = {
        "region": "{:.2f} to {:.2f} Hz, ".format(*numbers["frequency_range"])
        + f"{scientific(numbers['templates'])} templates",
        "lines": f"{numbers['lines']}, with SNRs of {LINE_SNRS[0]} to {LINE_SNRS[1]:,}",
        "candidates": ", ".join(f"{count} {status}" for status, count in statuses.items()) or "none",
        "excluded from the limit": f"{limit['excluded_fraction']:.2%} of the band",
        "whole band's limit": f"h₀ < {scientific(limit['h0'])}, at a depth of {limit['depth']:.0f}/√Hz",
        "spin-down limit beaten": f"at {limit['beaten_fraction']:.1%} of the frequencies",
        "time on two cores": f"{numbers['seconds'] / 60:.1f} minutes",
        "memory": f"{numbers['peak_bytes'] / 1e9:.2f} GB",
    }
    figure = "![Upper limits on h₀ and α against frequency](images/crab-r-mode.png)"
    text = f"{table(('quantity', 'value'), rows.items())}\n\n{figure}\n\nMeasured on {numbers['hardware']}."
    return {"crab r-mode": text}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--reference-data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--work", type=Path, required=True, help="the folder for the data and the results")
    parser.add_argument("--small", action="store_true", help="search 0.2 Hz, and do not update the manual")
    args = parser.parse_args()
    frequency = (44.0, 44.2) if args.small else None
    store, out = (args.work / f"crab-r-mode{'-small' * args.small}{end}" for end in (".zarr", ""))
    lines = simulate(args.reference_data, store, frequency)
    shutil.rmtree(out, ignore_errors=True)
    command = [
        sys.executable,
        "-m",
        "nbdask",
        "search",
        "--json",
        "--r-mode",
        "--distance",
        2,
        "--workers",
        2,
    ]
    command += ["--par", args.reference_data / "par/J0534+2200.par", "--data", store, "--out", out]
    run = measure(command + (["--frequency", *frequency] if frequency else []))
    result = json.loads(run.output)
    keys = ("h0", "depth", "excluded_fraction", "beaten_fraction")
    numbers = {
        **{key: result[key] for key in ("templates", "frequency_range")},
        "limit": {key: result["upper_limit"][key] for key in keys},
        "statuses": Counter(each["status"] for each in result["candidates"]),
        "lines": lines,
        "seconds": run.seconds,
        "peak_bytes": run.peak_bytes,
        "hardware": hardware(),
    }
    print(blocks(numbers)["crab r-mode"])
    if not args.small:
        shutil.copy(out / "plots/limits-by-frequency.png", ROOT / "docs/measured/images/crab-r-mode.png")
        publish("measure_crab_r_mode", numbers)
    return int(run.peak_bytes > MOST_BYTES or result["detected"])


if __name__ == "__main__":
    sys.exit(main())
