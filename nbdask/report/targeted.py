"""The targeted result in words: its rows of any summary, and the whole summary of ``--targeted``."""

from collections.abc import Callable, Mapping
from typing import Any

from nbdask.report.sections import Json, Sections, leading_limit
from nbdask.report.text import duration, percent, probability
from nbdask.search.timing_loss import REPORTED_LOSS

_SYMBOLS = {"h0": "h0", "C21": "C21", "C22": "C22", "cos_iota": "cos ι", "psi": "ψ", "phase": "φ₀"}


class TargetedSections(Sections):
    """The result of ``--targeted``, whose one template is the par file's."""

    table, methods, has_coherent_limit = "targeted", (), False

    @property
    def statistic(self) -> str:
        return "2F"

    def page(self) -> str:
        return '{% extends "targeted_page.html" %}'

    def own_headline(self, shown: Callable[[str], str]) -> str:
        targeted = self["targeted"]
        if self["detected"]:
            text = f"2F is {targeted['twoF']:.1f} at the par file's values, and significant as a single trial"
        elif self["verdict"] == "outlier":
            text = self.own_outlier()
        else:
            text = f"h0 < {targeted['h0_limit']:.2e} at the par file's values, "
            text += f"with {percent(targeted['confidence'])} credibility"
            if targeted["spoilt"]:
                text += f", but {targeted['contamination']}, so that may not hold"
            elif self["timing_status"] != "keeps phase":
                text += ", if the timing keeps phase"
        return shown(text)

    def own_outlier(self) -> str:
        if self["verdict"] != "outlier":
            return ""
        targeted, dual = self["targeted"], self["targeted"]["dual_harmonic"]
        if self["loudest"]["p_overall"] != targeted["p_value"]:
            return (
                f"the two harmonics together have ln B = {dual['ln_bayes_factor']:.1f}, but twice the "
                "rotation frequency alone is not significant. Next, run nbdask search with --harmonic 1"
            )
        return (
            f"2F is {targeted['twoF']:.1f} at the par file's values, but "
            f"{targeted['contamination'] or targeted['doubt']}. Next, run nbdask search without --targeted, "
            "which has more vetoes"
        )

    def own_rows(self) -> dict[str, str]:
        targeted, star = self["targeted"], self["star"]
        used = ", ".join(f"{duration(each)} of {name}" for name, each in self["noise"]["seconds"].items())
        found = {
            "data": f"{used}, at {self['noise']['density']:.2e} /√Hz",
            "frequency": f"{targeted['frequency']:.9f} Hz at GPS {self['reference_gps']:.1f}",
        }
        if self["verdict"] != "no_signal" and not targeted["injection"]:
            found["amplitude"] = _recovered(targeted, ("h0", "cos_iota", "psi"))
        if star:
            text = "ε < {ellipticity:.2e}, Q22 < {Q22:.2e} kg m² at {distance_kpc:.3g} kpc"
            found["the star"] = text.format(**targeted, **star)
        if star and star["spindown_limit"]:
            text = "h0 < {spindown_ratio:.3g} × the spin-down limit of {spindown_limit:.2e}"
            found["spin-down"] = text.format(**targeted, **star)
        return found


def _shown(name: str, value: float) -> str:
    return format(value, ".2e" if name in ("h0", "C21", "C22") else ".3f")


def _recovered(posterior: Json, names: tuple[str, ...]) -> str:
    """The medians, with their 90% intervals."""
    return ", ".join(
        f"{_SYMBOLS[name]} = {_shown(name, posterior['medians'][name])} "
        f"({' to '.join(_shown(name, end) for end in posterior['intervals'][name])})"
        for name in names
    )


def _injection_rows(targeted: Json) -> dict[str, str]:
    """The par file's signal above the recovered one."""
    found, own, dual = {}, targeted.get("injection"), targeted.get("dual_harmonic") or {}
    values, posterior = (dual["injected"], dual) if dual.get("injected") else (own, targeted)
    if values:
        names = tuple(posterior["medians"])
        found["injected"] = ", ".join(f"{_SYMBOLS[name]} = {_shown(name, values[name])}" for name in names)
        found["recovered"] = _recovered(posterior, names)
    if own:
        gains = (
            "{name} has {amplitude_ratio:.3g} of the amplitude, shifted by {phase_offset:.3f} rad "
            "(±{error:.2g})".format(name=name, **each)
            for name, each in own["detectors"].items()
        )
        text = f"expected SNR {own['snr']:.1f}; p {probability(own['p_value'])} for the difference"
        found["agreement"] = "; ".join([text, *gains])
    return found


def coherence_text(targeted: Mapping[str, Any]) -> str:
    """The tests of the targeted result."""
    odds, off_source = targeted["ln_odds_coherent"], targeted["p_off_source"]
    parts = ["one detector gives no coherent odds" if odds is None else f"ln odds = {odds:.1f}"]
    if off_source is not None:
        parts.append(f"off-source p = {off_source:.2g} ({targeted['off_source_trials']:,} frequencies)")
    limits = targeted["detector_h0_limit"] if odds is not None else {}
    parts += (
        f"{name} 2F = {targeted['detector_twoF'][name]:.1f}, h0 < {h0:.2e}" for name, h0 in limits.items()
    )
    return "; ".join(parts)


def targeted_rows(result: Mapping[str, Any]) -> dict[str, str]:
    """The rows of the summary. A result of nbdask 1.0.0 has none."""
    found, settings = {}, result["settings"]
    if targeted := result.get("targeted"):
        p_value = probability(targeted["p_value"])
        text = f"2F = {targeted['twoF']:.1f}, p {p_value}, ln B = {targeted['ln_bayes_factor']:.2f}"
        text += f", h0 < {targeted['h0_limit']:.2e} (Bayesian, depth {targeted['depth']:.0f} /√Hz)"
        if targeted["spoilt"]:
            text += f"; {targeted.get('contamination') or 'a vetoed candidate reaches this frequency'}"
        elif not result["detected"] and targeted.get("significant"):
            text += "; significant as a single trial"
        elif not result["detected"] and targeted.get("doubt"):
            text += f"; it is no detection, because {targeted['doubt']}"
        if (loss := targeted.get("timing_loss", 0)) > REPORTED_LOSS:
            keys = ", ".join(targeted["timing_keys"])
            text += f"; the errors of {keys} cost it {min(loss, 0.99):.0%} of SNR²"
        elif result.get("timing_status", "keeps phase") != "keeps phase":
            text += "; the timing may not keep phase over these data, so this may not apply to the star"
        found["targeted"] = text
        if "significant" in targeted:
            found["its tests"] = coherence_text(targeted)
        if dual := targeted.get("dual_harmonic"):
            text = "C21 < {C21_limit:.2e}, C22 < {C22_limit:.2e}, ln B = {ln_bayes_factor:.2f}".format(**dual)
            odds = "" if dual["ln_odds_coherent"] is None else f", ln odds = {dual['ln_odds_coherent']:.1f}"
            found["1f and 2f"] = f"{text}{odds}; at 1f, 2F = {dual['twoF_1f']:.1f}"
        found |= _injection_rows(targeted)
        if settings.get("likelihood") == "student-t":
            found["likelihood"] = "Student's t, for the targeted limits and Bayes factors"
    if settings.get("orientation"):
        found["prior"] = "ι = {:g} ± {:g} rad, ψ = {:g} ± {:g} rad".format(*settings["orientation"])
        limits = [("h0", leading_limit(result), "h0"), ("targeted h0", targeted, "h0_limit")]
        if known := [f"{name} < {each['isotropic'][key]:.2e}" for name, each, key in limits if each]:
            found["isotropic"] = f"without that prior, {' and '.join(known)}"
    if errors := settings.get("calibration_error"):
        parts = (
            f"{name} {100 * amplitude:g}% and {phase:g} rad" for name, (amplitude, phase) in errors.items()
        )
        found["calibration"] = f"errors of {', '.join(parts)} are included"
    return found
