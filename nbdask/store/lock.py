"""One run at a time in a folder, on any storage.

S3 has no locks, and those of NFS and Lustre depend on how they are mounted, so none is used. Each run writes
a lease of its own and then lists the folder: of two that start together, at least one sees the other. A lease
from this machine is alive as long as its process. One from elsewhere is alive as long as it keeps changing.
"""

import contextlib
import json
import os
import random
import re
import socket
import threading
import time
import uuid
import warnings
from pathlib import Path
from typing import Any, Self

import psutil

from nbdask.errors import InputError, InputWarning
from nbdask.io.location import Location

HEARTBEAT_SECONDS = 3.0
#: Another machine's lease is given up when it has not changed for this long.
PATIENCE_SECONDS = 30.0
#: Clocks are trusted to agree this well, so an older lease needs no watching.
_ABANDONED_SECONDS = 900.0
_LEASE = re.compile(r"\.lock-[0-9a-f]{32}")


class Lock:
    """A context that holds the folder, or raises `InputError` if another run does."""

    def __init__(self, location: Location) -> None:
        self._location, self._name = location, f".lock-{uuid.uuid4().hex}"
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="nbdask-lock", daemon=True)

    def __enter__(self) -> Self:
        self._made = _missing_folders(self._location)
        try:
            self._acquire()
        except BaseException:
            self._withdraw()
            raise
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        self._withdraw()

    def confirm(self) -> None:
        """Refuse to go on if another run took the folder while this one was suspended or cut off."""
        if not self._released.is_set() and not self._location.exists(self._name):
            raise InputError(
                f"{self._location.url}: this run's lock is gone, so the folder was removed or another run "
                "took it over. Run the same command again."
            )

    def owns(self, key: str) -> bool:
        """Whether the file is this run's lease, or a draft of it."""
        return self._name in key

    def _acquire(self) -> None:
        for _ in range(10):
            for name in self._rivals():
                self._outlive(name)
            self._renew()
            if not self._rivals():
                return
            self._location.remove(self._name)
            time.sleep(random.SystemRandom().uniform(0, 0.2))
        raise InputError(f"{self._location.url} is in use by other runs. Wait, or give another --out.")

    def _rivals(self) -> list[str]:
        return [name for name in self._location.names() if _LEASE.fullmatch(name) and name != self._name]

    def _outlive(self, name: str) -> None:
        """Remove a dead run's lease, or refuse. A run that withdraws its lease meanwhile is no obstacle."""
        lease = self._read(name)
        if lease.get("machine") == _machine():
            alive = _started(lease["process"]) == lease["started"]
            # Long enough for a run that started at the same moment to give way.
            time.sleep(0.1 * alive)
        else:
            alive = time.time() - lease.get("time", 0) < _ABANDONED_SECONDS and self._beats(name, lease)
        if alive and self._location.exists(name):
            raise InputError(
                f"{self._location.url} is in use by another run (process {lease['process']} on "
                f"{lease['host']}). Wait for it to end, stop it, or give another --out."
            )
        if not alive:
            self._location.remove(name)

    def _beats(self, name: str, lease: dict[str, Any]) -> bool:
        warnings.warn(
            f"{self._location.url} was locked by a run on {lease['host']}. "
            f"Waiting up to {PATIENCE_SECONDS:.0f} s to see whether it is still alive.",
            InputWarning,
            stacklevel=2,
        )
        deadline = time.monotonic() + PATIENCE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if self._read(name) != lease:
                return True
        return False

    def _read(self, name: str) -> dict[str, Any]:
        """Empty if the lease is gone or damaged."""
        kinds = {"host": str, "machine": str, "process": int, "started": float, "time": float}
        with contextlib.suppress(json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            lease = json.loads(self._location.read(name, 10_000) or b"")
            if all(isinstance(lease[key], kind) for key, kind in kinds.items()):
                return dict(lease)
        return {}

    def _renew(self) -> None:
        lease = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "process": os.getpid(),
            "started": _started(os.getpid()),
            "time": time.time(),
        }
        self._location.write(self._name, json.dumps(lease).encode())

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            # A fault of the storage may pass; if it lasts, the search itself reports it.
            with contextlib.suppress(InputError):
                self.confirm()
                self._renew()

    def _withdraw(self) -> None:
        with contextlib.suppress(InputError):
            self._location.remove(self._name)
        # Only empty ones go, so a run that was refused leaves no trace.
        with contextlib.suppress(OSError):
            for folder in self._made:
                folder.rmdir()


def _missing_folders(location: Location) -> list[Path]:
    path = Path(location.url)
    return [] if location.is_remote else [each for each in (path, *path.parents) if not os.path.exists(each)]


def _machine() -> str:
    """Equal for two processes only if a process number means the same to both, which containers break."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _started(process: int) -> float | None:
    """When a living process began, which tells it from a later one with the same number."""
    try:
        found = psutil.Process(process)
        # Counted from the boot, so that setting the clock does not change it.
        return None if found.status() == psutil.STATUS_ZOMBIE else _since_boot(found)
    except (psutil.Error, ValueError, OverflowError):
        return None


def _since_boot(process: psutil.Process) -> float:
    return round(float(process.create_time() - (psutil.boot_time() if psutil.LINUX else 0)), 2)
