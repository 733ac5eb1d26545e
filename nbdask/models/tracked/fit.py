"""The fit of a wandering signal. In the time of its path it is steady, and is vetted as a sum of segments."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nbdask.arrays import Flags, Floats, Integers
from nbdask.followup.estimation import TAILS, spin_fields, spin_parameters
from nbdask.followup.event import LEFT_ANYWHERE, Event, Tested
from nbdask.followup.hypotheses import Following, Signal
from nbdask.followup.imperfect_signal import fit_imperfect_signal
from nbdask.followup.records import Check, Estimate
from nbdask.followup.tracks import Track
from nbdask.followup.vetting import Criteria
from nbdask.io.sources.band import Band
from nbdask.models.semicoherent.coherence import scan_coherence
from nbdask.models.semicoherent.estimation import estimate_in_segments
from nbdask.models.semicoherent.fit import LEFT_ON_TRACK, SegmentedEvent, SegmentFit
from nbdask.models.semicoherent.sums import Sums, refine, segment_atoms
from nbdask.models.tracked.paths import Spectrogram
from nbdask.models.tracked.tracker import Tracker
from nbdask.search.grid import Grid
from nbdask.search.observation import Observation
from nbdask.search.parameters import Peaks
from nbdask.search.retiming import retimed
from nbdask.timing.phase_model import PhaseModel
from nbdask.timing.template import Template
from nbdask.timing.wandering import Wandering

#: So many paths give the ends of a 90% interval to a tenth of a standard deviation.
_PATHS = 400
#: The mean fraction of its amplitude that a signal loses between two bins. However loud it is, a track with
#: one value in each segment may miss that much.
_TRACK_LOSS = 0.034
#: The fraction of a steady signal's power that its atoms may lose away from their template.
_STEADY_LOSS = 0.01


@dataclass(frozen=True, kw_only=True)
class TrackedEvent(SegmentedEvent):
    """Its ``signal`` is steady in the time that ``wandering`` gives."""

    wandering: Wandering
    #: How far, in Hz, any path moves from its template.
    reach: float

    def extent(self, grid: Grid) -> tuple[float, float]:
        track = self.signal.frequency * (1 + np.array(self.wandering.offsets))
        return float(track.min() + track.max()) / 2, super().extent(grid)[1] + float(np.ptp(track)) / 2

    def may_leave(self, grid: Grid, peaks: Peaks) -> Flags:
        """What is left in a few loud segments lifts every template whose paths can reach them."""
        mean, (frequency, lobes) = 4 * len(self.searched), super().extent(grid)
        distance = np.abs(peaks["frequency"] - frequency)
        fraction = (peaks["statistic"] - mean) / (self.statistic - mean)
        drift = frequency * grid.band.drift(grid.span)
        reaches = (distance < 2 * self.reach + drift + lobes) & (fraction < LEFT_ON_TRACK)
        anywhere = (fraction < LEFT_ANYWHERE) & (not self.instrumental)
        return ((distance < lobes) | reaches | anywhere) & (not self.is_line)

    def without_signal(self, observation: Observation) -> Observation:
        model = observation.phase_model
        return retimed(super().without_signal(retimed(observation, self.wandering.about(model))), model)


@dataclass(frozen=True, eq=False)
class TrackFit(SegmentFit):
    """Its ``observation`` is in the time of the track, and ``unwound`` in that of the search."""

    spectrogram: Spectrogram
    unwound: Observation

    @classmethod
    def traced(
        cls, observation: Observation, start: Template, value: float, criteria: Criteria, tracker: Tracker
    ) -> Self:
        spectrogram, segments = Spectrogram.of(observation, tracker, start), tracker.segments
        followed = retimed(observation, spectrogram.wandering.about(observation.phase_model))
        sums = Sums.of(segment_atoms(followed, start, segments), segments)
        fitted = tracker.statistic, start, sums, sums, spectrogram, observation
        return cls(followed, sums.atoms, value, criteria, *fitted)

    @property
    def ln_trials(self) -> float:
        return super().ln_trials + self._path_cost

    def other_signals(self) -> list[Signal]:
        """A steady signal in the region. The path of a weak one follows the noise, which hides its phase."""
        region, segments = self.criteria.region, self.statistic.segments
        start = Template(*np.clip(self._steady_peak[0].atoms.template.point, *region.ranges.T).tolist())
        inside = refine(Sums.of(segment_atoms(self.unwound, start, segments), segments), region)
        steady = fit_imperfect_signal(inside.atoms, self.coherence_time)[0]
        gps, detector = self.spectrogram.tracker.part_edges, self.peak.detectors[0]
        tau, unwound = (each.phase_model.tau(gps, detector) for each in (self.observation, self.unwound))
        added = steady.template.cycles(unwound) - steady.template.cycles(tau)
        return [Signal(steady, super().ln_trials, follows=Following(tau, added))]

    @cached_property
    def _path_cost(self) -> float:
        """The best path is one of very many, and pays for that."""
        own = self.spectrogram
        return max(own.ln_evidence_of_likeliest_path - own.ln_evidence_of_any_path, 0)

    def free_track(self, detector: str) -> Track:
        """The mean frequency that the detector receives in each segment."""
        row, sums = self.peak.detectors.index(detector), self.sums
        received = np.add.reduceat(self.received[row], sums.starts) / np.diff(
            sums.starts, append=len(self.peak.tau)
        )
        # A track counts as one that wanders only if its cost is above zero.
        return Track(sums.gps, received, wandering_cost=self._path_cost + 1e-9)

    def again(self, cleaned: Observation) -> Self:
        return self._traced_in(retimed(cleaned, self.unwound.phase_model))

    def without(self, detector: str) -> Self:
        return self._traced_in(self.unwound.without(detector))

    def _traced_in(self, observation: Observation) -> Self:
        return self.traced(observation, self.start, self.value, self.criteria, self.spectrogram.tracker)

    def event(self, tested: Tested) -> Event:
        """A candidate has the parameters of the simplest model that fits it."""
        if not tested.checks or tested.instrumental:
            return self._tracked_event(tested, None)
        tested = tested.with_checks(self._at_edge())
        sums, ln_odds = self._steady_peak
        if ln_odds < 0:
            return self._tracked_event(tested, "tracked")
        event = self._steady_fit(sums).event(tested)
        name = "continuous" if event.details["coherence"]["whole_span"] else "semicoherent"
        intervals = dict(event.estimate.intervals)
        if ln_odds < self.criteria.ln_odds:
            # A wandering frequency is not ruled out, so the intervals allow for it.
            other = self._estimate()[1].intervals
            for key in ("frequency", "spindown", "lambda", "h0", "H0"):
                intervals[key] = min(intervals[key][0], other[key][0]), max(intervals[key][1], other[key][1])
        estimate = replace(event.estimate, intervals=intervals)
        return replace(event, estimate=estimate, details={**event.details, **self._details(name)})

    def _tracked_event(self, tested: Tested, simplest: str | None) -> TrackedEvent:
        tracker, (template, estimate) = self.spectrogram.tracker, self._estimate()
        signal, segments = self.start, tracker.segments
        if simplest:
            # A loud signal's frequency also changes visibly within a segment.
            best = scan_coherence(self.peak, segments).best
            if best.segments.longest < segments.longest:
                signal, segments = best.sums.atoms.template, best.segments
        return TrackedEvent(
            **vars(tested),
            template=template,
            estimate=estimate,
            signal=signal,
            details=self._details(simplest),
            segments=segments,
            searched=tracker.segments,
            wandering=self.spectrogram.wandering,
            reach=tracker.reach * tracker.frequency.step,
        )

    @cached_property
    def _paths(self) -> Integers:
        return self.spectrogram.draw(_PATHS, np.random.default_rng(0))

    def _lines(self, frequencies: Floats) -> Template:
        """The steady template that is nearest to each row of frequencies."""
        own = self.spectrogram
        slope, frequency = np.polyfit(own.tau, frequencies.T, 1, w=np.sqrt(own.weights))
        return Template(frequency, self.start.lambda_offset + slope / (2 * frequency), self.start.mu_offset)

    @cached_property
    def _steady_peak(self) -> tuple[Sums, float]:
        """The best signal that does not wander, and its ln odds against one that does."""
        own, segments = self.spectrogram, self.statistic.segments
        step, lines = own.tracker.frequency.step, self._lines(own.frequencies[self._paths])
        slopes = 2 * lines.frequency * (lines.lambda_offset - self.start.lambda_offset)
        bins = np.rint((lines.frequency[:, None] + np.outer(slopes, own.tau) - own.frequencies[0]) / step)
        best = own.squared_snr(own.along(np.clip(bins.astype(int), 0, len(own.frequencies) - 1))).argmax()
        start = Template(*lines.point[:, best].tolist())
        sums = refine(Sums.of(segment_atoms(self.unwound, start, segments), segments), None)
        # A loud signal's track is known more closely than the bins of the paths. Noise alone gains up to ½ in
        # each segment from that.
        refined = (1 - _STEADY_LOSS) * self._ln_evidence(self.sums) - len(segments) / 2
        gain = max(refined - own.ln_evidence_of_likeliest_path, 0)
        # A steady signal's ḟ and f̈ each have about as many values as there are steps.
        steady = self._ln_evidence(sums) - 2 * math.log(own.tracker.count)
        return sums, steady - own.ln_evidence_of_any_path - gain

    def _ln_evidence(self, sums: Sums) -> float:
        two_f = np.zeros(len(self.statistic.segments))
        two_f[np.searchsorted(self.statistic.segments.starts, sums.gps, "right") - 1] = sums.two_f
        return self.spectrogram.ln_evidence(two_f)

    def _steady_fit(self, sums: Sums) -> SegmentFit:
        """Its region is wider than the search's, because a path can follow a drift of a bin in each step."""
        region = self.criteria.region
        drift = self.spectrogram.tracker.wandering_rate / region.low
        wider = region.ranges + np.outer((0, drift / 2, drift / 3 / self.peak.span), (-1, 1))
        criteria = replace(self.criteria, region=region.with_ranges(wider))
        start = Template(*np.clip(sums.atoms.template.point, *wider.T).tolist())
        return SegmentFit.of(self.unwound, start, self.value, criteria, self.statistic)

    def _estimate(self) -> tuple[Template, Estimate]:
        """The frequency is that at the reference time, and ḟ is the mean slope of the path."""
        own, region, rng = self.spectrogram, self.criteria.region, np.random.default_rng(0)
        moves = self._paths - own.track + rng.uniform(-0.5, 0.5, self._paths.shape)
        tracks = np.r_[[own.refined], own.refined + own.tracker.frequency.step * moves]
        at_reference = np.array([np.interp(0, own.tau, each) for each in tracks])
        at_reference[1:] += self._unseen_wandering(rng)
        templates = replace(self._lines(tracks), frequency=at_reference)
        template = Template(*templates.point[:, 0].tolist())
        drawn = spin_parameters(Template(*templates.point), region.phase_model)
        intervals = {name: _interval(each) for name, each in drawn.items()}
        values = spin_fields(template, region.phase_model)

        point = region.with_ranges(np.c_[self.start.point, self.start.point])
        found = estimate_in_segments(
            self.sums, self.sums, point, self.criteria.emission, self.criteria.calibration
        )
        # The track gains from the noise that chose it, and a drawn one does not.
        ratios = np.sqrt(own.squared_snr(own.along(self._paths)) / own.squared_snr(own.along(own.track)))
        ratio = float(np.median(ratios))
        for name in ("h0", "H0"):
            best, ends = getattr(found, name), np.array(found.intervals[name])
            middle = ends.mean()
            half = math.hypot(
                ratio * np.ptp(ends) / 2, best * np.ptp(_interval(ratios)) / 2, best * _TRACK_LOSS
            )
            values[name] = ratio * best
            intervals[name] = max(float(ratio * middle - half), 0), float(ratio * middle + half)
        unconstrained = tuple(each for each in found.unconstrained if each not in drawn)
        intervals = found.intervals | intervals
        return template, replace(
            found, **values, snr=ratio * found.snr, intervals=intervals, unconstrained=unconstrained
        )

    def _unseen_wandering(self, rng: np.random.Generator) -> Floats:
        """Draws of how far the frequency at the reference time is from a line between the nearest data."""
        own = self.spectrogram
        after = int(np.clip(np.searchsorted(own.tau, 0), 1, len(own.tau) - 1))
        steps = abs(own.tau[after - 1] * own.tau[after]) / np.ptp(own.tau[after - 1 : after + 1])
        steps /= own.tracker.segments.length
        return own.tracker.frequency.step * rng.normal(0, math.sqrt(steps / 3), _PATHS)

    def _at_edge(self) -> list[Check]:
        if not self.spectrogram.meets_edge:
            return []
        summary = (
            "Its path runs into the edge of the searched band, so the signal may leave the band, and its "
            "parameters may be biased. Widen the search with --band or --frequency."
        )
        return [Check("region", "passed", summary, {"axes": ["f"], "options": ["--band or --frequency"]})]

    def _details(self, simplest: str | None) -> dict[str, Any]:
        """The keys that tracking adds to a candidate."""
        own, region = self.spectrogram, self.criteria.region
        kept, spin = own.weights > 0, spin_parameters(self.start, region.phase_model)
        track = {
            "template": [float(spin[name]) for name in ("frequency", "spindown", "second_spindown")],
            "gps": own.gps[kept].tolist(),
            "frequency": _at_source(region, self.start, own.gps[kept], own.refined[kept]),
            "frequency_offset": (own.refined[kept] - self.start.frequency).tolist(),
            "twoF": own.along(own.track)[kept].tolist(),
            "weight": own.weights[kept].tolist(),
        }
        return {
            "mean_twoF": float(own.along(own.best)[kept].mean()),
            "track": track,
            "simplest_model": simplest,
        }


def _interval(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, TAILS).tolist()
    return low, high


def _at_source(region: Band, shape: Template, gps: Floats, frequencies: Floats) -> list[float]:
    """The frequency of each of these templates at its own time, with the par file's spin-down."""
    model = region.phase_model
    return [
        float(replace(shape, frequency=each).at(model, PhaseModel(model.pulsar, time)).frequency)
        for time, each in zip(gps.tolist(), frequencies.tolist(), strict=True)
    ]
