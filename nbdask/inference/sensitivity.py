"""h_min and the coefficient C for a number of templates (paper VIII)."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from nbdask.arrays import Floats
from nbdask.errors import InputError
from nbdask.inference.grid_loss import TIME_BINS, Cell
from nbdask.inference.population import Place, Population, Sensitivity
from nbdask.io.sources.band import Band
from nbdask.physics.response import five_vectors
from nbdask.preprocess.simulation import DEFAULT_START
from nbdask.search.grid import make_grids
from nbdask.search.settings import Settings
from nbdask.statistics.coherent import COHERENT
from nbdask.statistics.noise import noise_threshold
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar

_DECLINATIONS = 32
_MOST_DRAWS = 100_000_000


def sensitivity(
    templates: float = 1,
    *,
    detectors: str | Sequence[str] = "V1",
    noise: float | Mapping[str, float] = 1.0,
    seconds: float = 1.0,
    statistic: Literal["S", "2F"] = "S",
    grid: Literal["fine", "paper"] | None = None,
    p_threshold: float = 0.01,
    confidence: float = 0.95,
    dec: float | None = None,
    cos_iota: float | None = None,
    psi: float | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Sensitivity:
    """The amplitude that is detected with the probability ``confidence`` among independent ``templates``.

    Each detector observes for ``seconds``, of whole sidereal days, with the ``noise`` √Sₙ. With both left at
    1, the result is the paper's coefficient C in h_min = C·√(Sₙ/T). The declination, cos ι and ψ are
    isotropic unless they are given. With a ``grid``, the signal lies anywhere between its points and is seen
    by the nearest. The result is analytic, or with ``draws`` a Monte Carlo of so many signals.
    """
    settings = Settings(statistic=statistic, p_threshold=p_threshold, grid=grid or "fine")
    names = [detectors] if isinstance(detectors, str) else list(detectors)
    levels = {name: noise.get(name, math.nan) if isinstance(noise, Mapping) else noise for name in names}
    rules = {
        "templates must be from 1 to 1e30": 1 <= templates <= 1e30,
        "seconds must be above zero": 0 < seconds < math.inf,
        "each detector needs a noise above zero": levels
        and all(0 < each < math.inf for each in levels.values()),
        "confidence must be above p_threshold and below 1": p_threshold < confidence < 1,
        "dec must be in radians, from −π/2 to π/2": abs(dec or 0) <= math.pi / 2,
        "cos_iota must be from −1 to 1, and psi finite": abs(cos_iota or 0) <= 1 and math.isfinite(psi or 0),
        f"draws must be from 100 to {_MOST_DRAWS:,}": draws is None or 100 <= draws <= _MOST_DRAWS,
    }
    if broken := [rule for rule, holds in rules.items() if not holds]:
        raise InputError(f"For a sensitivity, {'; '.join(broken)}.")

    # The two hemispheres are alike.
    declinations = np.arcsin((np.arange(_DECLINATIONS) + 0.5) / _DECLINATIONS) if dec is None else [dec]
    places = []
    for declination in declinations:
        exposure = sum(seconds * _daily_mean(name, declination) / level**2 for name, level in levels.items())
        scales = COHERENT[statistic].scales(np.asarray(exposure))
        places.append(Place(np.asarray(exposure), noise_threshold(p_threshold, scales, templates)))
    population = Population(
        COHERENT[statistic], tuple(places), _usual_cell(settings) if grid else Cell(), cos_iota, psi
    )
    if draws is None:
        return population.analytic(confidence)
    return population.monte_carlo(confidence, int(draws), seed, neighbours=False)


def _daily_mean(detector: str, dec: float) -> Floats:
    """A·Aᵀ over a sidereal day: the 5-vectors' products with each other."""
    vectors = five_vectors(detector, 0.0, dec)
    return (vectors @ vectors.conj().T).real


def _usual_cell(settings: Settings) -> Cell:
    """The cell of a search with many frequencies and spin-downs, and no gaps. It is the same in all such."""
    band = Band(PhaseModel(Pulsar.directed(0, 0), DEFAULT_START), 100.0, 100.001, (-1e-14, 1e-14))
    return Cell.of(make_grids(band, 1e7, settings)[0], band, np.ones(TIME_BINS))
