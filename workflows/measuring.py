"""What the benchmarks share: timing a whole process, and describing the hardware."""

import compileall
import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
_STOPWATCH = """
import os, sys, time
if sys.argv[1]:
    os.sched_setaffinity(0, map(int, sys.argv[1].split()))
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
print("", time.perf_counter() - start, usage.ru_maxrss, file=sys.stderr)
sys.exit(bool(status))
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: int
    output: str


def measure(command: Sequence[object], cores: Iterable[int] = ()) -> Measured:
    """Run a command to its end, on these cores if any are given."""
    _compile_package()
    # A child starts with its parent's peak memory, so a small intermediate process measures it.
    line = [sys.executable, "-S", "-c", _STOPWATCH, " ".join(map(str, cores)), *map(str, command)]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    seconds, peak = done.stderr.split()[-2:]
    return Measured(float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024), done.stdout)


@cache
def _compile_package() -> None:
    """An installed package has its bytecode. A checkout may not, and would be compiled by every command."""
    compileall.compile_dir(Path(__file__).parents[1] / "nbdask", quiet=2)


def hardware() -> str:
    text = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", text)
    vectors = ", AVX-512" if "avx512f" in text else ", AVX2" if "avx2" in text else ""
    name = model[1] if model else platform.machine()
    return f"{name} ({os.cpu_count()} cores{vectors}), Python {platform.python_version()}"
