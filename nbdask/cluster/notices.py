"""Progress messages and progress bars on standard error."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

#: A step that ends sooner than this is not announced.
_QUIET_SECONDS = 2.0


def say(text: str) -> None:
    """Print a line without breaking a progress bar."""
    tqdm.write(text, file=sys.stderr)


@contextlib.contextmanager
def announce(text: str, enabled: bool = True) -> Iterator[None]:
    """Print the name of a step if it takes longer than `_QUIET_SECONDS`."""
    timer = threading.Timer(_QUIET_SECONDS, say, [f"{text}..."])
    if enabled:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def progress_bar(name: str, unit: str, total: int, enabled: bool, done: int = 0) -> tqdm:
    return tqdm(
        desc=name,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total > 9999,
        disable=not enabled,
        # Tasks finish in bursts, one for each core, so the speed is averaged over many tasks.
        smoothing=0.05,
        miniters=1,
        mininterval=0.2 if sys.stderr.isatty() else 10,
    )
