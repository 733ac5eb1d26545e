"""The noise level as it changes with time.

Short cells are merged into blocks for as long as their powers are consistent with one variance. Within a
block, the variance follows the slope between the neighbouring blocks, and is scaled so that

    Σ|x|²/σ⁴ = Σ1/σ².

The left side is the true variance of a weighted sum over random phases, and the right side is the variance
that a search assumes. So the estimate does not inflate the statistic, for any block length and any noise.
"""

import numpy as np

from nbdask.arrays import Floats, Integers

#: The log-likelihood that two blocks must gain by keeping separate variances. For equal variances, twice the
#: gain is χ² with one degree of freedom, so a given pair stays apart with a chance of P(χ² > 12) = 5e-4.
_EVIDENCE = 6.0
#: A block with fewer samples may be quiet by chance, and would then outweigh all the others. For n samples
#: the weight 1/σ² scatters by 1/√(n − 2), which is 32% for 12.
_FEWEST = 12


def block_levels(energy: Floats, samples: Integers, longest: float) -> Floats:
    """The variance in each cell, from the cells' Σ|x|² and their numbers of samples, which are positive.

    No block has more than ``longest`` samples, so that the variance also follows insignificant drifts.
    """
    cells, block_energy, counts = _blocks(energy, samples, longest)
    centres = np.cumsum(counts) - counts / 2
    # A drift left within the blocks can correlate with the antenna patterns, and so bias the statistic.
    slopes = _slopes(np.log(block_energy / counts), centres)
    positions = np.cumsum(samples) - samples / 2 - np.repeat(centres, cells)
    weights = np.exp(-np.repeat(slopes, cells) * positions)
    starts = np.cumsum(cells) - cells
    scales = np.add.reduceat(energy * weights**2, starts) / np.add.reduceat(samples * weights, starts)
    return np.repeat(scales, cells) / weights


def _blocks(energy: Floats, samples: Integers, longest: float) -> tuple[Integers, Floats, Floats]:
    """The cells, the energy and the samples in each block."""
    cells, energy, counts = np.ones(len(samples), int), energy.astype(float), samples.astype(float)
    while (first := _pairs_to_merge(energy, counts, longest)).size:
        kept = np.ones(len(counts), bool)
        kept[first + 1] = False
        for values in (energy, counts, cells):
            values[first] += values[first + 1]
        left = np.flatnonzero(kept)
        energy, counts, cells = energy[left], counts[left], cells[left]
    return cells, energy, counts


def _slopes(values: Floats, positions: Floats) -> Floats:
    """The slope at each position where the values rise or fall on both sides. It is near zero at a step."""
    sides = np.pad(np.clip(np.diff(values), -1, 1) / np.diff(positions), 1)
    before, after = sides[:-1], sides[1:]
    size = np.minimum(np.abs(before + after) / 2, 2 * np.minimum(np.abs(before), np.abs(after)))
    return np.where(before * after > 0, np.copysign(size, after), 0.0)


def _pairs_to_merge(energy: Floats, counts: Floats, longest: float) -> Integers:
    """The first block of each pair that is more alike than either is to its other neighbour."""
    levels, total = energy / counts, counts[:-1] + counts[1:]
    pooled = (energy[:-1] + energy[1:]) / total
    evidence = counts[:-1] * np.log(pooled / levels[:-1]) + counts[1:] * np.log(pooled / levels[1:])
    # Cells with a sample or two often differ by chance, so they are always merged.
    evidence[total < 2 * _FEWEST] = 0
    # With ties, only one pair would merge in each round.
    evidence[::2] += 1e-6
    evidence[total > longest] = np.inf
    # A short block must join one of its neighbours, unless it is the louder.
    forced = np.flatnonzero(np.where(levels[:-1] < levels[1:], counts[:-1], counts[1:]) < _FEWEST)
    evidence[forced] = _EVIDENCE * (1 - 1 / (1 + np.minimum(evidence[forced], 1e6) / _EVIDENCE))
    beside = np.pad(evidence, 1, constant_values=np.inf)
    return np.flatnonzero((evidence < _EVIDENCE) & (evidence < beside[:-2]) & (evidence <= beside[2:]))
