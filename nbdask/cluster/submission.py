"""``--scheduler FILE.toml``: start the cluster that the file describes, and always stop it at the end."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from nbdask.cluster.clusterfile import ClusterFile, read_cluster_file
from nbdask.cluster.running import Scheduler
from nbdask.errors import import_extra

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextlib.contextmanager
def submit(path: str, workers: int | None) -> Iterator[Scheduler]:
    file = read_cluster_file(path)
    backend = _backend(file)
    # SIGTERM and SIGHUP raise KeyboardInterrupt, as Ctrl-C does, so that the jobs are cancelled.
    with _signal_handler(signal.default_int_handler), backend.open_cluster(file, workers) as scheduler:
        try:
            yield scheduler
        finally:
            _set_handlers(_ignore_signal)


def describe(path: str) -> str:
    """Return what the cluster file would submit."""
    file = read_cluster_file(path)
    return str(_backend(file).describe(file))


def _backend(file: ClusterFile) -> ModuleType:
    purpose = f"{file.path}: submitting to {file.system}"
    if file.system == "kubernetes":
        return import_extra("nbdask.cluster.kubernetes", "kubernetes", purpose)
    import_extra("cryptography", "cluster", purpose)
    return import_extra("nbdask.cluster.batch", "cluster", purpose)


def _ignore_signal(*_: Any) -> None:
    """Do nothing, so that a second Ctrl-C cannot interrupt the cancellation of the jobs."""


def _set_handlers(handler: Any) -> None:
    """Set the handler of the stop signals. A signal that is ignored, as under nohup, stays ignored."""
    for number, current in _handlers().items():
        if current != signal.SIG_IGN:
            signal.signal(number, handler)


@contextlib.contextmanager
def _signal_handler(handler: Any) -> Iterator[None]:
    previous = _handlers()
    _set_handlers(handler)
    try:
        yield
    finally:
        for number, each in previous.items():
            signal.signal(number, each)


def _handlers() -> dict[int, Any]:
    """Return the signal handlers that can be replaced and restored.

    Only the main thread can change a handler, and only a handler that Python installed can be restored.
    """
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: handler for number in _STOP_SIGNALS if (handler := signal.getsignal(number)) is not None}
