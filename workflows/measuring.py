"""What the benchmarks share: timing a whole process, and writing a table into the manual."""

import os
import platform
import re
import subprocess
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: int
    output: str


def measure(command: Sequence[object], cores: Iterable[int] | None = None) -> Measured:
    """Run a command to its end, on these cores. Linux only."""
    pinned = [] if cores is None else ["taskset", "--cpu-list", ",".join(map(str, cores))]
    with tempfile.TemporaryDirectory() as folder:
        # A child starts with its parent's peak memory, so a small process in between does the measuring.
        report = Path(folder, "peak")
        start = time.perf_counter()
        line = ["/usr/bin/time", "--format=%M", f"--output={report}", *pinned, *map(str, command)]
        done = subprocess.run(line, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")
        return Measured(seconds, 1024 * int(report.read_text()), done.stdout)


def hardware() -> str:
    text = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ", AVX2" if "avx2" in text else ""
    name = model[1] if model else platform.machine()
    return f"{name} ({len(os.sched_getaffinity(0))} cores{vectors}), Python {platform.python_version()}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def write_section(page: Path, name: str, text: str) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end name -->``."""
    before, start, rest = page.read_text().partition(f"<!-- {name} -->")
    _, end, after = rest.partition(f"<!-- end {name} -->")
    if not end:
        raise ValueError(f"{page} has no section {name!r}")
    page.write_text(f"{before}{start}\n{text}\n{end}{after}")
