"""The phase model that was removed from a series."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nbdask.arrays import Floats
from nbdask.timing.parfile import parse_par
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.pulsar import Pulsar


@dataclass(frozen=True)
class FixedFrequency:
    """A phase of ``frequency``·(t − ``epoch_gps``) cycles, in detector time."""

    frequency: float
    epoch_gps: float

    def turns(self, gps: Floats, detector: str) -> Floats:
        """The phase at these GPS times, in cycles."""
        return self.frequency * (gps - self.epoch_gps)

    def frequency_at(self, gps: Floats, detector: str) -> Floats:
        return np.full(np.shape(gps), self.frequency)


@dataclass(frozen=True)
class PulsarPhase:
    """``harmonic`` times the star's rotations since the par file's epoch, as seen at the detector."""

    pulsar: Pulsar
    harmonic: float = 2.0

    def turns(self, gps: Floats, detector: str) -> Floats:
        """The phase at these GPS times, in cycles."""
        return self._phase_model(gps).phase(gps, detector, self.harmonic)

    def frequency_at(self, gps: Floats, detector: str) -> Floats:
        phase_model = self._phase_model(gps)
        return self.harmonic * phase_model.frequency * phase_model.rate(gps, detector)

    def _phase_model(self, gps: Floats) -> PhaseModel:
        return PhaseModel(self.pulsar, float(np.round((gps.min() + gps.max()) / 2)))


Heterodyne: TypeAlias = FixedFrequency | PulsarPhase


def describe(heterodyne: Heterodyne) -> dict[str, Any]:
    """The heterodyne as JSON, from which `restore` makes it again."""
    if isinstance(heterodyne, FixedFrequency):
        return {"frequency": float(heterodyne.frequency), "epoch_gps": float(heterodyne.epoch_gps)}
    return {"par": heterodyne.pulsar.text, "harmonic": float(heterodyne.harmonic)}


def restore(description: dict[str, Any], name: str) -> Heterodyne:
    if "par" in description:
        return PulsarPhase(parse_par(description["par"], name), float(description["harmonic"]))
    return FixedFrequency(float(description["frequency"]), float(description["epoch_gps"]))
