"""The sentences under a paper's tables and figures. They hold no text from a user, and no advice."""

import re
from collections.abc import Collection, Iterator, Sequence

from nbdask.campaign.rows import Row
from nbdask.physics.modes import SCALAR
from nbdask.physics.units import utc_date
from nbdask.pipeline.folder import COMBINED
from nbdask.report.text import percent

#: What each column means, where its heading does not say so.
_MEANINGS = {
    "harmonic": "The mode is the signal's frequency in units of the rotation frequency.",
    "band": "The searched region is given by its centre in the middle of the data, and Δ marks a full width.",
    "p_overall": "p is the chance that noise gives so loud an event in that search, and errs high.",
    "p_value": "p is the chance that noise gives so great a 2F in that one trial.",
    "p_campaign": "The second p-value counts the trials of all the campaign's searches.",
    "h0_limit_longest": "The first limit holds for every duration τ, and the second is for the longest.",
    "depth": "The depth D is the noise's amplitude spectral density over the limit, in 1/√Hz.",
    "spindown_ratio": "The spin-down limit and the ratio to it are for the observed spin-down.",
    "intrinsic_ratio": "The intrinsic ratio is for the spin-down without the Shklovskii effect. It is given "
    "where that effect is known and matters.",
    "alpha": "An r-mode's amplitude is for the lowest frequency of its band and a star of 1.4 solar masses "
    "and 11.7 km. Its spin-down limit is for the highest frequency.",
    "C21_limit": "The limits on C21 and C22 are for emission at both harmonics together.",
    "injected_h0": "The injected values are the par file's, and the recovered ones are medians. The last "
    "p-value is the chance of so great a difference between them, with exact calibration.",
    "glitch_ratio": "The ratio is the least, over τ, of the limit to the amplitude that would carry off all "
    "the glitch's energy.",
}
_OF_INERTIA = {
    "spindown_limit",
    "spindown_ratio",
    "intrinsic_ratio",
    "ellipticity",
    "glitch_ratio",
    "age_limit",
}
_ONE_SEGMENT = "The result is from the segment between glitches that has the most data."

CAPTIONS = {
    "limits": "Upper limits on the strain amplitude. A limit below its spin-down limit shows that "
    "gravitational waves carry only a part of the energy that the star loses. The expected limit is that of "
    "a coherent search in Gaussian noise, at an average sky position and an unknown orientation. "
    "Any shading runs from the search with the fewest trials to the one with the most.",
    "ellipticity": "The same results as ellipticities, for the stars whose distance is known.",
    "transients": "Upper limits on a transient's amplitude against its duration, for each range of onsets. "
    "A dashed line is the amplitude that would carry off all the energy of that glitch.",
}


def search_flags(row: Row) -> Iterator[str]:
    """What a reader must know of one search's limit."""
    yield from _candidate(row)
    if row.h0_limit and row.stretch == COMBINED:
        yield "The segments between glitches are summed, with the signal's phase free at each glitch."
    elif row.h0_limit and row.stretch:
        yield _ONE_SEGMENT
    if row.isotropic_h0_limit:
        yield _oriented(row.isotropic_h0_limit)
    if row.excluded_fraction:
        yield "The limit leaves out parts of the band that outliers or vetoed candidates reach."
    if (row.onset_fraction or 1) < 1:
        yield "At the shortest durations, the limit leaves out the signals that fall in gaps in the data."
    if row.holds_below_h0:
        yield f"A signal with h0 above {row.holds_below_h0:.2e} may have been gated."
    if row.timing_status == "doubtful":
        yield "The timing is uncertain, and a signal from the star may lie outside the searched region."


def targeted_flags(row: Row) -> Iterator[str]:
    """The same for its targeted limit."""
    if row.targeted_spoilt:
        cause = "A line, or other excess power," if row.targeted_only else "A vetoed line"
        yield f"{cause} reaches this frequency, and contaminates the result."
    elif row.targeted_only and row.status != "no signal":
        yield from _candidate(row)
    elif row.targeted_significant:
        yield "The result is significant for that one trial, and its other tests agree."
    if row.targeted_stretch:
        yield _ONE_SEGMENT
    if row.targeted_isotropic_h0_limit:
        yield _oriented(row.targeted_isotropic_h0_limit)
    if row.targeted_may_lose_phase:
        yield "The timing may not keep phase over the data, so the limit may not apply to the star."


def _candidate(row: Row) -> Iterator[str]:
    if row.status == "detected" and row.frequency:
        yield f"A signal is detected at {row.frequency:.6f} Hz, with h0 = {row.h0:.2e} and SNR {row.snr:.1f}."
    if row.status == "outlier" and row.frequency:
        yield f"An outlier at {row.frequency:.6f} Hz, with SNR {row.snr:.1f}, needs follow-up."
    elif row.outlier:
        yield "There are outliers that need follow-up."


def _oriented(isotropic: float) -> str:
    return f"The limits use the star's measured orientation. Without it, h0 < {isotropic:.2e}."


def general_notes(rows: Sequence[Row], columns: Collection[str], kind_of_limit: str) -> Iterator[str]:
    """What holds for a whole table with these columns."""
    yield from _data_note(rows)
    if any(row.simulated for row in rows):
        yield "The data, or a signal in them, are simulated."
    if levels := sorted({row.confidence for row in rows if row.confidence}):
        yield f"The limits are {kind_of_limit.format(' or '.join(map(percent, levels)))}."
        yield _calibration_note({row.calibration_error for row in rows if row.confidence})
    if any(row.harmonic == 1 and row.has_usual_emission for row in rows):
        yield "At 1f the emission has l = 2 and m = 1, and the amplitude is C21."
    if any(row.emission == SCALAR.name for row in rows):
        yield "For scalar emission, the amplitude is that of the breathing mode of a star seen edge-on."
    yield from (text for name, text in _MEANINGS.items() if name in columns)
    if "ln_bayes_factor" in columns:
        ends = " or ".join(f"{each:g}" for each in sorted({row.targeted_h0_max or 0 for row in rows} - {0}))
        prior = f", for a uniform prior on the amplitude up to {ends}" * bool(ends)
        yield f"B is the Bayes factor of a signal against Gaussian noise{prior}."
    if _OF_INERTIA & set(columns):
        yield "The moment of inertia is taken as 1e38 kg m²."


def _data_note(rows: Sequence[Row]) -> Iterator[str]:
    used = {
        (row.detectors, utc_date(row.start_gps)[:10], utc_date(row.end_gps)[:10])
        for row in rows
        if row.detectors and row.start_gps and row.end_gps
    }
    if used:
        detectors, starts, ends = zip(*used, strict=True)
        names = ", ".join(sorted(set(" ".join(detectors).split())))
        text = f"The data are from {names}, between {min(starts)} and {max(ends)}."
        yield text + " Not every search uses all of them." * (len(used) > 1)


def _calibration_note(errors: set[str | None]) -> str:
    if len(errors) > 1:
        return "The calibration errors that they include differ between searches."
    given = re.findall(r"(\w+):(\S+),(\S+)", errors.pop() or "")
    parts = [f"{percent(float(amplitude))} and {phase} rad in {name}" for name, amplitude, phase in given]
    return (
        f"They include calibration errors of {', '.join(parts)}."
        if parts
        else "They include no calibration error."
    )
