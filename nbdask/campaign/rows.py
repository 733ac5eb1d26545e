"""A row of a campaign's table: what a paper quotes of one search."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

from nbdask.models.table import MODELS, sections_named, sections_of
from nbdask.physics.constants import DAY, GPS_ORIGIN_MJD
from nbdask.physics.modes import emission_at
from nbdask.report.credits import credit_keys, is_simulated
from nbdask.report.outliers import outlier_text, outliers, verdict_of
from nbdask.report.sections import Sections, leading_limit
from nbdask.report.targeted import TargetedSections
from nbdask.search.timing_loss import REPORTED_LOSS

_STATUSES: dict[str, Any] = {"detection": "detected", "outlier": "outlier", "no_signal": "no signal"}
_OF_LIMIT = (
    "confidence", "excluded_fraction", "spindown_ratio", "ellipticity", "Q22", "depth", "holds_below_h0",
    "stretch", "alpha", "age_ratio",
)  # fmt: skip
_OF_TARGETED = (
    "h0_limit", "p_value", "ln_bayes_factor", "spoilt", "ln_odds_coherent", "p_off_source", "significant",
    "frequency", "depth", "ellipticity", "Q22", "spindown_ratio", "stretch", "h0_max", "timing_loss",
)  # fmt: skip
_OF_STAR = ("distance_kpc", "spindown_limit", "intrinsic_spindown_limit", "age_limit")
#: The keys of a row that are not single values.
LISTS = ("warnings", "duration_limits")


@dataclass(frozen=True)
class Row:
    """The result of one search of a campaign. A value that the search did not compute is None.

    Attributes
    ----------
    name : str
        The name of the source.
    folder : str
        The search's results folder, relative to the campaign's.
    status : {"waiting", "no signal", "outlier", "detected", "bad input", "failed"}
        The outcome of the search.
    frequency_low, frequency_high : float or None
        The ends of the searched band, in Hz.
    templates : int or None
        The number of templates.
    p_overall : float or None
        The p-value of the signal or outlier, or else of the loudest event that passed the vetoes. It is
        corrected for this search's trials.
    h0_limit : float or None
        The upper limit on the strain amplitude h₀.
    confidence : float or None
        The confidence level of the upper limit, between 0 and 1.
    excluded_fraction : float or None
        The fraction of the band that outliers or vetoed candidates reach. The limit does not hold there.
    spindown_limit : float or None
        The spin-down limit on h₀.
    spindown_ratio : float or None
        ``h0_limit / spindown_limit``.
    ellipticity : float or None
        The upper limit on the ellipticity.
    report : str or None
        The path of the search's report, relative to the campaign's folder.
    error : str or None
        The reason why the search failed.
    p_campaign : float or None
        ``p_overall``, corrected for the trials of all the campaign's searches that have finished.
    trials, p_threshold : float or None
        This search's effective number of independent trials, and its false-alarm probability.
    signal_model : str or None
        ``continuous``, ``transient``, ``semicoherent`` or ``tracked``.
    frequency, h0, snr : float or None
        The frequency in Hz, amplitude and signal-to-noise ratio of a detected signal or an outlier.
    outlier : str or None
        A sentence that names the loudest outlier, the test that it failed and the search to try next.
    distance_kpc : float or None
        The distance to the star.
    intrinsic_spindown_limit : float or None
        The spin-down limit without the Shklovskii effect.
    isotropic_h0_limit : float or None
        The upper limit without the prior on orientation, if ``h0_limit`` has one.
    depth : float or None
        The sensitivity depth ``noise / h0_limit``, in 1/√Hz.
    noise, seconds : float or None
        √Sₙ in the band, in 1/√Hz, and the length of the data that were used, summed over the detectors.
    targeted_h0_limit, targeted_p_value, targeted_ln_bayes_factor : float or None
        The Bayesian limit, the single-trial p-value and the Bayes factor at the par file's own values.
    calibration_error : str or None
        The calibration errors that the limits include, as they are written on the command line.
    limit_duration : float or None
        For a transient, the duration in seconds at which the limit is greatest. ``h0_limit`` is that limit.
    stretch : str or None
        For a search that was split at glitches, what gives the limit: ``combined``, or else one segment.
    warnings : tuple of str
        The warnings of the search.
    targeted_ln_odds_coherent, targeted_p_off_source : float or None
        The targeted result's coherent odds, and its p-value among wrong frequencies.
    targeted_significant : bool or None
        Whether those two and ``targeted_p_value`` all say that it is significant as a single trial.
    targeted_spoilt : bool or None
        Whether a vetoed candidate, such as a line, reaches the par file's frequency. The targeted values
        then describe that disturbance, and not the star.
    timing_status : {"keeps phase", "within ranges", "doubtful"} or None
        Whether the timing solution keeps the phase over the data, is only good to within the searched
        ranges, or may not even be that.
    harmonic : float or None
        The signal's frequency over the rotation frequency. At 1, every amplitude is C₂₁. An r-mode has none.
    emission : str or None
        The emission model, as in ``result.json``.
    targeted_only : bool or None
        Whether the search was ``targeted``, with no grid.
    Q22 : float or None
        The upper limit on the mass quadrupole, in kg m².
    alpha : float or None
        The upper limit on an r-mode's amplitude.
    age_limit, age_ratio : float or None
        The indirect limit on h₀ of a search with ``age``, and the upper limit over that.
    spindown_low, spindown_high, second_spindown_low, second_spindown_high : float or None
        The searched range of ḟ in Hz/s, and that of f̈ in Hz/s² if one was given.
    reference_gps : float or None
        The time at which the ranges and ``frequency`` hold.
    targeted_frequency, targeted_depth, targeted_isotropic_h0_limit : float or None
        The targeted result's frequency and depth, and its limit without the prior on orientation.
    targeted_ellipticity, targeted_Q22, targeted_spindown_ratio : float or None
        What the targeted limit implies for the star.
    targeted_stretch : str or None
        The segment between glitches that gives the targeted result.
    targeted_timing_loss : float or None
        The fraction of SNR² that the par file's errors are expected to cost the targeted result.
    targeted_h0_max : float or None
        The end of the prior of its Bayes factor.
    targeted_C21_limit, targeted_C22_limit : float or None
        The joint limits of a search with ``dual_harmonic``.
    injected_h0, injected_cos_iota, injected_psi, injected_phase : float or None
        The signal that the par file describes, if it has an amplitude.
    recovered_h0, recovered_cos_iota, recovered_psi, recovered_phase : float or None
        The medians of the targeted posterior, to compare with that signal.
    injection_p_value : float or None
        The chance of so great a difference from that signal, with exact calibration.
    coherence_time : float or None
        The length of a semi-coherent search's segments, in seconds.
    window : {"rect", "exp"} or None
        The shape of a transient.
    onset_low, onset_high, duration_low, duration_high : float or None
        Its range of onsets in GPS seconds, and of durations in seconds.
    duration_limits : tuple of tuple
        For each duration: that duration, the limit, and the amplitude of all the glitch's energy or None.
    onset_fraction, holds_below_h0 : float or None
        The least fraction of the onsets that a limit holds for, and the amplitude that gating may remove.
    detectors : str or None
        The detectors, with spaces between them.
    start_gps, end_gps : float or None
        The start and the end of the data.
    timing_origin : str or None
        The catalogue or ephemeris that gave the timing, with its version.
    simulated : bool or None
        Whether ``nbdask simulate`` made the data, or added a signal to them.
    credits : str or None
        A word for each of the references that the search calls for.
    """

    name: str
    folder: str
    status: Literal["waiting", "no signal", "outlier", "detected", "bad input", "failed"]
    frequency_low: float | None = None
    frequency_high: float | None = None
    templates: int | None = None
    p_overall: float | None = None
    h0_limit: float | None = None
    confidence: float | None = None
    excluded_fraction: float | None = None
    spindown_limit: float | None = None
    spindown_ratio: float | None = None
    ellipticity: float | None = None
    report: str | None = None
    error: str | None = None
    p_campaign: float | None = None
    trials: float | None = None
    p_threshold: float | None = None
    signal_model: str | None = None
    frequency: float | None = None
    h0: float | None = None
    snr: float | None = None
    outlier: str | None = None
    distance_kpc: float | None = None
    intrinsic_spindown_limit: float | None = None
    isotropic_h0_limit: float | None = None
    depth: float | None = None
    noise: float | None = None
    seconds: float | None = None
    targeted_h0_limit: float | None = None
    targeted_p_value: float | None = None
    targeted_ln_bayes_factor: float | None = None
    calibration_error: str | None = None
    limit_duration: float | None = None
    stretch: str | None = None
    warnings: tuple[str, ...] = ()
    targeted_spoilt: bool | None = None
    targeted_ln_odds_coherent: float | None = None
    targeted_p_off_source: float | None = None
    targeted_significant: bool | None = None
    timing_status: str | None = None
    harmonic: float | None = None
    emission: str | None = None
    targeted_only: bool | None = None
    Q22: float | None = None
    spindown_low: float | None = None
    spindown_high: float | None = None
    second_spindown_low: float | None = None
    second_spindown_high: float | None = None
    reference_gps: float | None = None
    targeted_frequency: float | None = None
    targeted_depth: float | None = None
    targeted_isotropic_h0_limit: float | None = None
    targeted_ellipticity: float | None = None
    targeted_Q22: float | None = None
    targeted_spindown_ratio: float | None = None
    targeted_stretch: str | None = None
    targeted_h0_max: float | None = None
    targeted_C21_limit: float | None = None
    targeted_C22_limit: float | None = None
    injected_h0: float | None = None
    injected_cos_iota: float | None = None
    injected_psi: float | None = None
    injected_phase: float | None = None
    recovered_h0: float | None = None
    recovered_cos_iota: float | None = None
    recovered_psi: float | None = None
    recovered_phase: float | None = None
    injection_p_value: float | None = None
    coherence_time: float | None = None
    window: str | None = None
    onset_low: float | None = None
    onset_high: float | None = None
    duration_low: float | None = None
    duration_high: float | None = None
    duration_limits: tuple[tuple[float, float, float | None], ...] = ()
    onset_fraction: float | None = None
    holds_below_h0: float | None = None
    detectors: str | None = None
    start_gps: float | None = None
    end_gps: float | None = None
    timing_origin: str | None = None
    simulated: bool | None = None
    credits: str | None = None
    alpha: float | None = None
    age_limit: float | None = None
    age_ratio: float | None = None
    targeted_timing_loss: float | None = None

    @classmethod
    def of(cls, name: str, folder: str, result: Mapping[str, Any]) -> "Row":
        sections, limit = sections_of(result), leading_limit(result) or {}
        targeted, star = result["targeted"] or {}, result["star"] or {}
        event = result["loudest"] if result["detected"] else next(iter(outliers(result)), {})
        # A split search has the ranges of its loudest segment, at whose epoch any event is given.
        combined = result.get("combined") or {}
        region = combined if "frequency_range" in combined and not event else result
        noise = (combined.get("noise") if combined.get("upper_limit") else result["noise"]) or {}
        errors = result["settings"]["calibration_error"] or {}
        copied: dict[str, Any] = {key: limit.get(key) for key in _OF_LIMIT}
        copied |= {key: star.get(key) for key in _OF_STAR}
        copied |= {key: event.get(key) for key in ("frequency", "h0", "snr")}
        copied |= {f"targeted_{key}": targeted.get(key) for key in _OF_TARGETED}
        dual = targeted.get("dual_harmonic") or {}
        copied |= {f"targeted_{key}": dual.get(key) for key in ("C21_limit", "C22_limit")}
        if injection := targeted.get("injection"):
            copied["injection_p_value"] = injection["p_value"]
            for key, median in targeted["medians"].items():
                copied |= {f"injected_{key}": injection[key], f"recovered_{key}": median}
        copied["confidence"] = (limit or targeted).get("confidence")
        ranges = {name: region[f"{name}_range"] for name in ("frequency", "spindown")}
        for key, ends in (ranges | {"second_spindown": result["settings"]["second_spindown"]}).items():
            copied[f"{key}_low"], copied[f"{key}_high"] = ends or (None, None)
        return cls(
            name,
            folder,
            _STATUSES[verdict_of(result)],
            templates=result["templates"],
            p_overall=(event or result["loudest"])["p_overall"],
            h0_limit=limit.get("h0"),
            report=None if result["quick"] else f"{folder}/report.html",
            trials=_trials(result),
            p_threshold=result["settings"]["p_threshold"],
            signal_model=result["signal_model"],
            outlier=outlier_text(sections) or None,
            isotropic_h0_limit=(limit.get("isotropic") or {}).get("h0"),
            noise=noise.get("density"),
            seconds=sum(noise["seconds"].values()) if noise else None,
            calibration_error=" ".join(f"{key}:{a:g},{b:g}" for key, (a, b) in errors.items()) or None,
            limit_duration=limit.get("duration"),
            warnings=tuple(result["warnings"]),
            timing_status=result.get("timing_status"),
            harmonic=None if result["settings"].get("r_mode") else result["settings"]["harmonic"],
            emission=result.get("emission"),
            targeted_only=bool(result["settings"].get("targeted")),
            reference_gps=region["reference_gps"],
            targeted_isotropic_h0_limit=(targeted.get("isotropic") or {}).get("h0_limit"),
            detectors=" ".join(result["data"]["detectors"]),
            start_gps=result["data"]["start_gps"],
            end_gps=result["data"]["end_gps"],
            timing_origin=result["pulsar"].get("origin"),
            simulated=is_simulated(sections),
            credits=" ".join(dict.fromkeys(credit_keys(sections))),
            **sections.row_values(),
            **copied,
        )

    @property
    def is_finished(self) -> bool:
        return self.p_overall is not None

    @property
    def targeted_may_lose_phase(self) -> bool:
        """A grid, or short segments, may absorb timing errors that the one targeted template cannot."""
        is_lost = (self.targeted_timing_loss or 0) > REPORTED_LOSS
        return is_lost or self.timing_status not in (None, "keeps phase")

    @property
    def sections(self) -> type[Sections]:
        """What its kind of search adds to reports."""
        return TargetedSections if self.targeted_only else sections_named(self.signal_model)

    @property
    def has_usual_emission(self) -> bool:
        """Whether the harmonic implies it."""
        return self.emission in (None, emission_at(self.harmonic or 2).name)

    @property
    def mode(self) -> str:
        """The harmonic and the emission, such as 1f. It is empty for a mountain at 2f."""
        if not self.has_usual_emission:
            return f"{harmonic_name(self.harmonic)} {self.emission}" if self.harmonic else str(self.emission)
        return harmonic_name(self.harmonic) if self.harmonic not in (None, 2) else ""

    @property
    def source_label(self) -> str:
        """The name, with the `mode`."""
        return f"{self.name} {self.mode}" if self.mode else self.name

    @property
    def label(self) -> str:
        """The same, with the signal model unless that is the usual one, and with any onset."""
        onset = f", MJD {self.onset_mjd:.0f}" if self.onset_mjd else ""
        is_usual = self.signal_model in (None, MODELS[0].name)
        return self.source_label + f" ({self.signal_model}{onset})" * (not is_usual)

    @property
    def onset_mjd(self) -> float | None:
        """The middle of a transient's onsets."""
        if self.onset_low is None or self.onset_high is None:
            return None
        return float(GPS_ORIGIN_MJD) + (self.onset_low + self.onset_high) / 2 / DAY

    @property
    def centre(self) -> float:
        """The middle of the band of a finished search, in Hz."""
        assert self.frequency_low is not None
        assert self.frequency_high is not None
        return (self.frequency_low + self.frequency_high) / 2


def harmonic_name(harmonic: float) -> str:
    """Such as 2f or 4/3f, where f is the rotation frequency."""
    fraction = Fraction(harmonic).limit_denominator(9)
    return f"{fraction if abs(fraction - harmonic) < 1e-6 else format(harmonic, '.3g')}f"


def _trials(result: Mapping[str, Any]) -> float:
    """A search that was split at glitches stores those of its loudest segment, which stands for the rest."""
    counted = [each for each in result.get("stretches", ()) if each["folder"] == result["loudest"]["stretch"]]
    return float(
        result["thresholds"]["effective_trials"] * result["templates"] / (*counted, result)[0]["templates"]
    )
