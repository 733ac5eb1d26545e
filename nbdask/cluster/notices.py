"""Lines on standard error for the steps that would otherwise be long and silent."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

#: A step that ends sooner than this goes unmentioned.
_QUIET_SECONDS = 2.0


def say(text: str) -> None:
    """Print a line without breaking a progress bar."""
    tqdm.write(text, file=sys.stderr)


@contextlib.contextmanager
def announce(text: str, enabled: bool = True) -> Iterator[None]:
    """Name the step if it turns out to be a long one."""
    timer = threading.Timer(_QUIET_SECONDS, say, [f"{text}..."])
    if enabled:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
