"""``--scheduler FILE.toml``: start the cluster that the file describes, and never leave it running."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from nbdask.cluster.clusterfile import ClusterFile, read_cluster_file
from nbdask.cluster.running import Scheduler
from nbdask.errors import import_extra

_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def submit(path: str, workers: int | None) -> Iterator[Scheduler]:
    file = read_cluster_file(path)
    # SIGTERM and a lost terminal become Ctrl-C, which unwinds the stack and so cancels the jobs.
    previous = _handle_endings(_interrupt)
    try:
        with _backend(file).open_cluster(file, workers) as scheduler:
            try:
                yield scheduler
            finally:
                _handle_endings(_carry_on)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def describe(path: str) -> str:
    """What would be submitted."""
    file = read_cluster_file(path)
    return str(_backend(file).describe(file))


def _backend(file: ClusterFile) -> ModuleType:
    purpose = f"{file.path}: submitting to {file.system}"
    if file.system == "kubernetes":
        return import_extra("nbdask.cluster.kubernetes", "kubernetes", purpose)
    import_extra("cryptography", "cluster", purpose)
    return import_extra("nbdask.cluster.batch", "cluster", purpose)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def _carry_on(*_: Any) -> None:
    """A second Ctrl-C must not stop the jobs from being cancelled."""


def _handle_endings(handler: Any) -> dict[int, Any]:
    """Returns the handlers that were replaced. A signal that is ignored, as under nohup, stays ignored."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    wanted = [number for number in _ENDINGS if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    return {number: signal.signal(number, handler) for number in wanted}
