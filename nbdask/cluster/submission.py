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
    backend = _backend(file)
    # SIGTERM and a lost terminal become Ctrl-C, which unwinds the stack and so cancels the jobs.
    with _endings_handled_by(_interrupt), backend.open_cluster(file, workers) as scheduler:
        try:
            yield scheduler
        finally:
            _handle_endings(_carry_on)


def describe(path: str) -> str:
    """What would be submitted."""
    file = read_cluster_file(path)
    return str(_backend(file).describe(file))


def _backend(file: ClusterFile) -> ModuleType:
    purpose = f"{file.path}: submitting to {file.system}"
    if file.system == "kubernetes":
        return import_extra("nbdask.cluster.kubernetes", "kubernetes", purpose)
    import_extra("cryptography", "cluster", purpose)
    # On import, dask-jobqueue makes Ctrl-C exit silently, and with status 0.
    with _endings_handled_by(_interrupt):
        return import_extra("nbdask.cluster.batch", "cluster", purpose)


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


def _carry_on(*_: Any) -> None:
    """A second Ctrl-C must not stop the jobs from being cancelled."""


def _handle_endings(handler: Any) -> None:
    """A signal that is ignored, as under nohup, stays ignored."""
    for number, current in _handlers().items():
        if current != signal.SIG_IGN:
            signal.signal(number, handler)


@contextlib.contextmanager
def _endings_handled_by(handler: Any) -> Iterator[None]:
    previous = _handlers()
    _handle_endings(handler)
    try:
        yield
    finally:
        for number, each in previous.items():
            signal.signal(number, each)


def _handlers() -> dict[int, Any]:
    """Those that can be changed and put back: only by the main thread, and only if Python set them."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: handler for number in _ENDINGS if (handler := signal.getsignal(number)) is not None}
