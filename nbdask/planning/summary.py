"""A plan in a few lines of text."""

import math
from collections.abc import Mapping
from typing import Any

from nbdask.physics.constants import DAY, JULIAN_YEAR
from nbdask.report import transient_text
from nbdask.report.summary import statistic_name

_TIME_UNITS = {"years": JULIAN_YEAR, "days": DAY, "hours": 3600, "minutes": 60, "s": 1}
_SIZE_UNITS = {"PB": 1e15, "TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3}


def summarise(plan: Mapping[str, Any]) -> str:
    settings, loss = plan["settings"], plan["grid_loss"]
    counts = f"{plan['frequency_bins']:,} f × {plan['lambda_bins']:,} λ"
    counts += f" × {plan['mu_bins']:,} μ" * (plan["mu_bins"] > 1)
    counts += f" at most, in {plan['grids']} grids" * (plan["grids"] > 1)
    rows = {
        "span": f"{plan['span'] / DAY:.4g} days from GPS {plan['start_gps']:.0f}",
        **{name: _detector(each) for name, each in plan["detectors"].items()},
        "frequency": "{:.6f} to {:.6f} Hz, in steps of {:.3g}".format(
            *plan["frequency_range"], plan["frequency_step"]
        ),
        "spin-down": "{:.6g} to {:.6g} Hz/s, in steps of {:.3g}".format(
            *plan["spindown_range"], plan["spindown_step"]
        ),
        **_segments(plan),
        "templates": f"{plan['templates']:,} ({counts})",
        **transient_text.size_rows(plan),
        "grid loss": f"{loss['mean']:.0%} of a signal's power on average, {loss['worst']:.0%} at worst",
        "threshold": f"{statistic_name(plan)} = {plan['threshold']:.1f} for p = {settings['p_threshold']:g} "
        "in Gaussian noise",
        **_sensitivity(plan),
        **_cost(plan),
        **_download(plan),
    }
    lines = [f"Plan for {plan['pulsar']['name']}.", *(f"  {key:<10} {text}" for key, text in rows.items())]
    lines += _coherence_times(plan)
    return "\n".join(lines + [f"Too large to run. {plan['too_large']}"] * bool(plan["too_large"]))


def _segments(plan: Mapping[str, Any]) -> dict[str, str]:
    if "coherent_segments" not in plan:
        return {}
    return {
        "segments": f"{plan['coherent_segments']:,} of {plan['settings']['coherence_time'] / DAY:.4g} days"
    }


def _coherence_times(plan: Mapping[str, Any]) -> list[str]:
    """The table of sensitivity and cost against coherence time."""
    if len(rows := plan.get("coherence_times", ())) < 2:
        return []
    line = "  {:<16} {:>8} {:>9} {:>9}  {:<12} {}".format
    return [
        "With other coherence times. A shorter one finds signals that keep their phase only that long.",
        line("--coherence-time", "segments", "templates", "h_min", "scan, 1 core", "").rstrip(),
        *(
            line(
                f"{each['coherence_time'] / DAY:.4g}d" if each["segments"] > 1 else "none (coherent)",
                f"{each['segments']:,}",
                f"{each['templates']:.1e}",
                f"{each['h0']:.2e}" if each["h0"] else "–",
                _in_units(each["scan_seconds"], _TIME_UNITS) if each["scan_seconds"] else "–",
                "this plan" * each["planned"],
            ).rstrip()
            for each in rows
        ),
    ]


def _detector(detector: Mapping[str, Any]) -> str:
    noise = f" at {detector['noise']:.3g}/√Hz" if detector["noise"] else ""
    return f"{detector['seconds'] / DAY:.4g} days{noise}"


def _sensitivity(plan: Mapping[str, Any]) -> dict[str, str]:
    if (h_min := plan["sensitivity"]) is None:
        return {"h_min": "unknown: give --noise or --data"}
    if "by_duration" in h_min:
        rows = transient_text.amplitude_rows(h_min["by_duration"], "h_min", "=")
        return rows | {"h_min": f"{rows['h_min']}; detected {h_min['confidence']:.0%} of the time"}
    found = (
        f"h0 = {h_min['h0']:.2e} or H0 = {h_min['H0']:.2e}, detected {h_min['confidence']:.0%} of the time"
    )
    if h_min["spindown_limit"]:
        limit = (
            "h0 = {spindown_limit:.2e} from the spin-down; h_min is {spindown_ratio:.3g} times that".format(
                **h_min
            )
        )
    elif plan["pulsar"]["distance_kpc"] is None and plan["settings"]["distance"] is None:
        limit = "the spin-down limit needs a distance: give --distance KPC"
    else:
        limit = (
            "the spin-down limit is for a star that is known to slow down, at twice its rotation frequency"
        )
    return {"h_min": found, "limit": limit}


def _cost(plan: Mapping[str, Any]) -> dict[str, str]:
    if (cost := plan["cost"]) is None:
        return {}
    time, work = (_in_units(cost[key], _TIME_UNITS) for key in ("seconds", "core_seconds"))
    kept = "every value" if plan["kept"] == "grid" else "the peaks"
    return {
        "time": f"about {time} with --workers {cost['workers']}; the tasks take {work} of one core",
        "memory": f"at most {_in_units(_rounded_up(cost['memory_bytes']), _SIZE_UNITS)}",
        "disk": f"about {_in_units(cost['disk_bytes'], _SIZE_UNITS)}, keeping {kept}",
    }


def _download(plan: Mapping[str, Any]) -> dict[str, str]:
    if (download := plan.get("download")) is None:
        return {}
    if not download["files"]:
        return {"download": "nothing more"}
    size, kept = (_in_units(download[key], _SIZE_UNITS) for key in ("bytes", "kept_bytes"))
    return {"download": f"{download['files']:,} more files, about {size}, of which {kept} are kept"}


def _rounded_up(value: float) -> float:
    """To two figures, so that the printed number is a bound too."""
    unit = 10 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / unit) * unit


def _in_units(value: float, units: Mapping[str, float]) -> str:
    """To two figures, in the greatest unit of which there are two."""
    name = next((name for name, size in units.items() if value >= 2 * size), list(units)[-1])
    return f"{float(f'{value / units[name]:.2g}'):,g} {name}"
