"""Hardware injections: signals of known phase that were put into the detectors, from any direction."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Self, TypeAlias

import numpy as np

from nbdask.arrays import Flags
from nbdask.followup.event import Event
from nbdask.followup.records import Check
from nbdask.followup.subtraction import with_samples, without_signal
from nbdask.io.named import par_files
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation, Stream
from nbdask.search.parameters import Peaks
from nbdask.search.retiming import retimed
from nbdask.timing.parfile import read_par
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar
from nbdask.timing.template import Template

ParFiles: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None
#: The name of the check, and the candidate's key that names the injection.
CHECK, KEY = "hardware injection", "hardware_injection"
#: The frequency at a detector is compared at so many times, and then only within this many hertz of the data.
#: Between those times, the Doppler shift of an isolated source changes by less than that.
_PROBES, _NEAR = 64, 0.05


def read_injections(given: ParFiles) -> tuple[Pulsar, ...]:
    """The pulsars of these par files, folders and patterns."""
    paths = [given] if isinstance(given, str | os.PathLike) else given or ()
    return tuple(map(read_par, par_files(paths)))


@dataclass(frozen=True)
class Injection:
    """A signal at twice the rotation frequency. Its amplitudes are fitted, so the par file needs none."""

    phase_model: PhaseModel

    def reaches(self, observation: Observation) -> bool:
        """Whether it may be within the band of these data at some time."""
        return any(
            self._is_held(each, slice(None, None, 1 + len(each.tau) // _PROBES), _NEAR).any()
            for each in observation.streams
        )

    def subtracted_from(self, observation: Observation) -> Observation:
        own = retimed(observation, self.phase_model)
        # Outside its band, a series holds nothing of the injection, though it has an alias of its phase.
        held = (
            replace(each, patterns=each.patterns * self._is_held(each, slice(None))) for each in own.streams
        )
        rest = without_signal(replace(own, streams=tuple(held)), Template(2 * self.phase_model.frequency))
        return with_samples(
            observation, (each.samples for each in retimed(rest, observation.phase_model).streams)
        )

    def _is_held(self, stream: Stream, samples: slice, margin: float = 0.0) -> Flags:
        series, model = stream.weighted.series, self.phase_model
        gps = series.gps[samples]
        received = 2 * model.frequency * model.rate(gps, series.detector)
        return (
            np.abs(received - series.heterodyne.frequency_at(gps, series.detector))
            < series.half_band + margin
        )


@dataclass(frozen=True, kw_only=True)
class InjectionEvent(Event):
    """The loudest peak that an injection makes. The whole injection is subtracted with it."""

    injection: Injection

    @classmethod
    def of(cls, event: Event, injection: Injection) -> Self:
        model = injection.phase_model
        name, frequency = model.pulsar.name, 2 * model.frequency
        summary = (
            f"It is the hardware injection {name}, at {frequency:.6f} Hz, and falls when that is subtracted."
        )
        check = Check(CHECK, "vetoed", summary, {"frequency": frequency}, instrumental=True)
        plain = {each.name: getattr(event, each.name) for each in fields(Event)}
        plain |= {"checks": (check,), "details": {**event.details, KEY: name}}
        return cls(**plain, injection=injection)

    def subtracted_from(self, observation: Observation, *, with_lines: bool = True) -> Observation:
        return self.injection.subtracted_from(observation)

    def may_leave(self, grid: Grid, peaks: Peaks) -> Flags:
        """Whatever is left may be a signal, and is vetted in its own right."""
        return np.zeros(peaks.shape, bool)
