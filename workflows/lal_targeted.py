"""LALSuite's heterodyned model of a known pulsar's signal, and its nested sampler, as oracles."""

import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np
from scipy.special import i0e, logsumexp

SAMPLER = shutil.which("lalpulsar_parameter_estimation_nested", path=str(Path(sys.executable).parent))
START, DETECTORS = 1_238_166_018.0, ("H1", "L1")
#: The deviation of each part of a sample.
SIGMA = 1e-24


def model(folder: Path, par: str, harmonic: int, detector: str, gps: np.ndarray) -> np.ndarray:
    """The heterodyned signal of this par file's text. One with a scalar amplitude is outside relativity."""
    import lal
    import lalpulsar

    (folder / "injected.par").write_text(par)
    star = lalpulsar.ReadTEMPOParFile(str(folder / "injected.par"))
    position = [lalpulsar.PulsarGetREAL8Param(star, key) for key in ("RAJ", "DECJ")]
    times = lalpulsar.CreateTimestampVector(len(gps))
    for index, time in enumerate(gps):
        times.data[index] = lal.LIGOTimeGPS(time)
    site = lal.cached_detector_by_prefix[detector]
    response = lalpulsar.DetResponseLookupTable(gps[0], site, *position, 2880, 60)
    if is_scalar := "HSCALAR" in par:
        # LALSuite gives such a wave only at the harmonic 2. Once heterodyned, it is the same at any other.
        harmonic = 2
    return lalpulsar.HeterodynedPulsarGetAmplitudeModel(
        star, harmonic, 1, 0, int(is_scalar), times, response
    ).data.data


def write_text(
    folder: Path, par: str, harmonic: int, days: float = 3, step: float = 120, seed: int = 0
) -> list[Path]:
    """Write each detector's noise with the signal of this par file's text, and return the paths."""
    gps, rng, paths = START + np.arange(0, days * 86_400, step), np.random.default_rng([seed, harmonic]), []
    for name in DETECTORS:
        samples = model(folder, par, harmonic, name, gps) + rng.normal(0, SIGMA, (len(gps), 2)) @ [1, 1j]
        paths.append(folder / f"{name}_{harmonic}f.txt")
        np.savetxt(paths[-1], np.c_[gps, samples.real, samples.imag], fmt=["%.1f", "%.8e", "%.8e"])
    return paths


def direct_sum(folder: Path, par: str, end: float) -> list[float]:
    """The 95% limits on C₂₁ and C₂₂ and ln B, from the files of `write_text` and their true noise.

    It is a plain sum over a grid of all the parameters but the phases, and uses nothing of nbdask's. The
    priors of ln B end at ``end``, and those of the limits do not.
    """
    iota, psi = (np.arange(600)[:, None] + 0.5) * np.pi / 600, (np.arange(24) + 0.5) * np.pi / 48
    cos, sin, edges = np.cos(iota), np.sin(iota), np.r_[0, np.geomspace(3e-3, 300, 400)]
    amplitudes, terms = (edges[1:] + edges[:-1]) / 2, []
    for harmonic, plus, cross in ((1, -sin * cos / 4, 0.25j * sin), (2, -(1 + cos**2) / 2, 1j * cos)):
        shape = np.array([plus, cross]) * np.cos(2 * psi) + np.array([-cross, plus]) * np.sin(2 * psi)
        overlap, power = 0, 0
        for name in DETECTORS:
            gps, real, imaginary = np.loadtxt(folder / f"{name}_{harmonic}f.txt").T
            # Edge-on, the model is one antenna pattern alone.
            keys = (f"{par}C22 -2\nPSI {angle}\n" for angle in (0, np.pi / 4))
            patterns = np.array([model(folder, each, 2, name, gps).real for each in keys])
            overlap += np.tensordot(patterns @ (real + 1j * imaginary) / SIGMA, shape.conj(), 1)
            power += np.einsum("iab,ij,jab->ab", shape.conj(), patterns @ patterns.T, shape).real
        size, half_power = (
            np.multiply.outer(amplitudes**n, each) for n, each in ((1, abs(overlap)), (2, power / 2))
        )
        terms.append(np.exp(size - half_power) * i0e(size) * np.diff(edges)[:, None, None])
    prior = np.broadcast_to(sin / sin.sum() / len(psi), terms[0].shape[1:])
    totals = [np.cumsum(np.tensordot(own, other.sum(axis=0) * prior)) for own, other in (terms, terms[::-1])]
    limits = [SIGMA * float(np.interp(0.95 * each[-1], each, edges[1:])) for each in totals]
    return [*limits, float(np.log(np.interp(end / SIGMA, edges[1:], totals[0]) * (SIGMA / end) ** 2))]


def sample(
    folder: Path,
    par: str,
    files: Sequence[str],
    priors: Mapping[str, float],
    live: int,
    *flags: str,
    seed: int = 1,
) -> tuple[dict, np.ndarray, np.ndarray]:
    """The sampler's attributes, with ln B, and its samples with their weights.

    ``priors`` are the upper ends of uniform priors from zero, to which isotropic angles are added.
    """
    from solar_system_ephemerides.paths import body_ephemeris_path, time_ephemeris_path

    (folder / f"{seed}.par").write_text(par)
    lines = [f"{key} uniform 0 {end}\n" for key, end in {**priors, "PSI": np.pi / 2}.items()]
    (folder / f"{seed}.prior").write_text("".join(lines) + "COSIOTA uniform -1 1\n")
    options = {"detectors": ",".join(DETECTORS), "input-files": ",".join(files), "outfile": f"{seed}.hdf"}
    options |= {
        "par-file": f"{seed}.par",
        "prior-file": f"{seed}.prior",
        "ephem-timecorr": time_ephemeris_path("TDB"),
    }
    options |= {f"ephem-{body}": body_ephemeris_path(body, "DE405") for body in ("earth", "sun")}
    options |= {"Nlive": live, "Nmcmcinitial": 0, "tolerance": 0.1, "randomseed": seed}
    words = [word for key, value in options.items() for word in (f"--{key}", str(value))]
    subprocess.run([SAMPLER, *words, *flags], cwd=folder, check=True, capture_output=True)
    with h5py.File(folder / f"{seed}.hdf") as file:
        run = file["lalinference/lalinference_nest"]
        samples, about = np.sort(run["nested_samples"][:], order="logL"), dict(run.attrs)
    # Each step shrinks the prior's volume by 1/live, and the last live points share what is left.
    logs = samples["logL"] - np.minimum(np.arange(len(samples)), len(samples) - live) / live
    return about, samples, np.exp(logs - logsumexp(logs))
