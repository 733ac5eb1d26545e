"""The windows of the ladder around some given windows, and time bins in which the envelopes are flat."""

from dataclasses import dataclass

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.physics.windows import Window
from nbdask.statistics.transient.ladder import Ladder

#: Each given window is cut into at least this many time bins. A template that is one step off turns by under
#: 1/48 cycle in each, and an exponential falls by 12%, which changes an overlap by under 0.2%.
_BINS = 24


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The first axis of each array is the given window."""

    #: The rung of each neighbour, and whether it exists. They are in order of rung, and then of onset.
    rungs: Integers
    exists: Flags
    #: The GPS edges of the time bins.
    edges: Floats
    #: In each time bin, the amplitude of the given window, and of each neighbour (the middle axis).
    own: Floats
    envelopes: Floats

    @property
    def middles(self) -> Floats:
        return (self.edges[:, 1:] + self.edges[:, :-1]) / 2


def neighbours_of(ladder: Ladder, onsets: Floats, durations: Floats, reach: int) -> Neighbours:
    """The nearest rung and ``reach`` more on each side, and in each of those as many onsets."""
    shape, steps, all_durations = ladder.windows.shape, np.arange(-reach, reach + 1), ladder.durations
    wanted = np.abs(np.log(durations[:, None] / all_durations)).argmin(axis=1)[:, None] + steps
    rungs = np.clip(wanted, 0, len(all_durations) - 1)
    # Rectangles overlap most if their middles agree, and exponentials if their onsets do.
    best = onsets[:, None] + (shape == "rect") * (durations[:, None] - all_durations[rungs]) / 2
    starts, exists = np.empty((*rungs.shape, len(steps))), np.empty((*rungs.shape, len(steps)), bool)
    for number in np.unique(rungs):
        own, here = ladder.rungs[number].onsets, rungs == number
        indices = np.searchsorted((own[1:] + own[:-1]) / 2, best[here])[:, None] + steps
        starts[here], exists[here] = own.take(indices, mode="clip"), (indices >= 0) & (indices < len(own))
    exists &= (wanted == rungs)[..., None]

    rungs = np.repeat(rungs, len(steps), axis=1)
    given = Window(shape, onsets[:, None], durations[:, None])
    near = Window(shape, starts.reshape(rungs.shape)[..., None], all_durations[rungs][..., None])
    even = given.onset + given.length * np.linspace(0, 1, _BINS + 1)
    edges = np.sort(np.concatenate([even, near.onset[..., 0], near.end[..., 0]], axis=1))
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    envelopes = near.envelope(middles[:, None]).astype(np.float32)
    return Neighbours(rungs, exists.reshape(rungs.shape), edges, given.envelope(middles), envelopes)
