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
    handlers = _replaceable_handlers()
    with contextlib.ExitStack() as stack:
        for number, handler in handlers.items():
            stack.callback(signal.signal, number, handler)
            # SIGTERM and SIGHUP raise KeyboardInterrupt, as Ctrl-C does, so that the jobs are cancelled.
            signal.signal(number, signal.default_int_handler)
        scheduler = stack.enter_context(backend.open_cluster(file, workers))
        for number in handlers:
            # At the end, a second Ctrl-C must not interrupt the cancellation of the jobs.
            stack.callback(signal.signal, number, lambda *_: None)
        yield scheduler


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


def _replaceable_handlers() -> dict[int, Any]:
    """Return the handlers of the stop signals that can be replaced and restored.

    Only the main thread can change a handler, and only a handler that Python installed can be restored.
    A signal that is ignored, as under nohup, stays ignored.
    """
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    return {number: each for number, each in handlers.items() if each not in (None, signal.SIG_IGN)}
