"""What a result or a plan says of its timing solutions, and of the par file's errors that it leaves out."""

import math
from collections.abc import Mapping, Sequence

from nbdask.report.sections import Json
from nbdask.search.timing_loss import REPORTED_LOSS
from nbdask.timing.angles import format_dec, format_ra
from nbdask.timing.offsets import ECLIPTIC

#: The advice is to search out to so many errors, which leave out 0.3% of the values of each key.
_ADVISED_ERRORS = 3


def cost_text(fraction: float, keys: Sequence[str]) -> str:
    """The keys that cost much SNR². Empty if the loss is small."""
    if fraction <= REPORTED_LOSS:
        return ""
    names = " and ".join(filter(None, [", ".join(keys[:-1]), keys[-1]]))
    return (
        f"the par file's errors in {names} are expected to cost {min(fraction, 0.99):.0%} of a signal's SNR²"
    )


def loss_text(fraction: float, keys: Sequence[str], settings: Json) -> str:
    """`cost_text`, with the option that searches those keys."""
    if not (cost := cost_text(fraction, keys)):
        return ""
    given = {key for key, *_ in settings.get("vary") or ()}
    cures = [f"--timing-errors {max(_ADVISED_ERRORS, 2 * (settings.get('timing_errors') or 0)):g}"]
    if keys[0].startswith(("GLPH", "GLF")):
        cures = ["--split-at-glitches"]
    elif keys[0] in given:
        cures = [f"a wider --vary {keys[0]}"]
    cures += [" in place of --targeted"] * bool(settings.get("targeted"))
    return f"{cost}, so search with {''.join(cures)}"


def loss_sentence(result: Json) -> str:
    """`loss_text` as a sentence for the end of a headline."""
    text = loss_text(result.get("timing_loss", 0.0), result.get("timing_keys", ()), result["settings"])
    return text and f" But {text}."


def timing_rows(result: Json) -> dict[str, str]:
    """The rows of a result or a plan."""
    ranges: Mapping[str, Sequence[float]] = result.get("timing_ranges") or {}
    told = "; ".join(
        f"{key} from {written(key, low, high - low)} to {written(key, high, high - low)}"
        for key, (low, high) in ranges.items()
    )
    count = result.get("timing_solutions", 1)
    return {"timing": f"{count:,} solution{'s' * (count > 1)}: {told}"} if ranges else {}


def timing_parameters(event: Json) -> list[tuple[str, str, str]]:
    """Each varied key, with its value and its interval as a par file writes them."""
    rows = []
    for key, value in event.get("timing", {}).items():
        low, high = event["timing_intervals"][key]
        ends = f"{written(key, low, high - low)} to {written(key, high, high - low)}"
        rows.append(
            (
                key,
                written(key, value, high - low),
                ends + " (unconstrained)" * (key in event["unconstrained"]),
            )
        )
    return rows


def written(key: str, value: float, width: float) -> str:
    """A value with as many digits as resolve a fiftieth of ``width``."""
    scale = {"RAJ": 43_200 / math.pi, "DECJ": 648_000 / math.pi} | dict.fromkeys(ECLIPTIC, 180 / math.pi)
    digits = min(max(math.ceil(-math.log10(width * scale.get(key, 1) / 50 or 1e-9)), 0), 12)
    if key in ("RAJ", "DECJ"):
        whole, _, decimals = (
            format_ra(value % (2 * math.pi)) if key == "RAJ" else format_dec(value)
        ).partition(".")
        return f"{whole}.{decimals[: max(digits, 1)]}"
    return f"{value * scale.get(key, 1):.{digits}f}"
