"""A lock that allows one run at a time in a results folder, on any storage.

File locks are not used: S3 has none, and on NFS and Lustre they depend on the mount options. Instead, each
run writes its own lease file and then lists the folder. If two runs start together, at least one of them sees
the other's lease.

A lease from this machine is valid as long as its process exists. A lease from another machine is valid as
long as that run keeps renewing it.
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

#: The time between two renewals of a lease.
HEARTBEAT_SECONDS = 3.0
#: A lease from another machine expires when it has not changed for this long, which is ten renewals.
PATIENCE_SECONDS = 30.0
#: The clocks of two machines are assumed to agree within this time. An older lease has certainly expired.
_ABANDONED_SECONDS = 900.0
_REREAD_SECONDS = 0.5
_LEASE = re.compile(r"\.lock-[0-9a-f]{32}")


class Lock:
    """A context manager that locks the folder, or raises `InputError` if another run has locked it."""

    def __init__(self, location: Location) -> None:
        self._location, self._name = location, f".lock-{uuid.uuid4().hex}"
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep_renewing, name="nbdask-lock", daemon=True)

    def __enter__(self) -> Self:
        self._created_folders = _missing_folders(self._location)
        try:
            self._acquire()
        except BaseException:
            self._release()
            raise
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heartbeat.join()
        self._release()

    def confirm(self) -> None:
        """Raise `InputError` if another run took the folder while this one was suspended or offline."""
        if not self._released.is_set() and not self._location.exists(self._name):
            raise InputError(
                f"{self._location.url}: this run's lock is gone, so the folder was removed or another run "
                "took it over. Run the same command again."
            )

    def owns(self, key: str) -> bool:
        """Return whether the file is this run's lease, or the temporary file used to write it."""
        return self._name in key

    def _acquire(self) -> None:
        for _ in range(10):
            for name in self._other_leases():
                self._remove_if_expired(name)
            self._renew()
            if not self._other_leases():
                return
            self._location.remove(self._name)
            time.sleep(random.SystemRandom().uniform(0, 0.2))
        raise InputError(f"{self._location.url} is in use by other runs. Wait, or give another --out.")

    def _other_leases(self) -> list[str]:
        return [name for name in self._location.names() if _LEASE.fullmatch(name) and name != self._name]

    def _remove_if_expired(self, name: str) -> None:
        """Remove an expired lease. Raise `InputError` if the lease is valid and its run keeps it."""
        if not (lease := self._read(name)):
            # Some stores show a file while it is being replaced, so a live lease may seem damaged.
            time.sleep(_REREAD_SECONDS)
            lease = self._read(name)
        if lease.get("machine") == _machine():
            alive = _start_time(lease["process"]) == lease["started"]
            # A run that started at the same moment removes its lease within this time.
            time.sleep(0.1 * alive)
        else:
            alive = time.time() - lease.get("time", 0) < _ABANDONED_SECONDS and self._is_renewed(name, lease)
        if alive and self._location.exists(name):
            raise InputError(
                f"{self._location.url} is in use by another run (process {lease['process']} on "
                f"{lease['host']}). Wait for it to end, stop it, or give another --out."
            )
        if not alive:
            self._location.remove(name)

    def _is_renewed(self, name: str, lease: dict[str, Any]) -> bool:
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
        """Return the content of a lease, or an empty dictionary if it is missing or damaged."""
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
            "started": _start_time(os.getpid()),
            "time": time.time(),
        }
        self._location.write(self._name, json.dumps(lease).encode())

    def _keep_renewing(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            # A storage error may be temporary. If it persists, the search itself reports it.
            with contextlib.suppress(InputError):
                self.confirm()
                self._renew()

    def _release(self) -> None:
        with contextlib.suppress(InputError):
            self._location.remove(self._name)
        # Remove the folders that the lock created, if they are empty. A refused run then leaves nothing.
        with contextlib.suppress(OSError):
            for folder in self._created_folders:
                folder.rmdir()


def _missing_folders(location: Location) -> list[Path]:
    path = Path(location.url)
    return [] if location.is_remote else [each for each in (path, *path.parents) if not os.path.exists(each)]


def _machine() -> str:
    """Identify this machine and its namespace of process IDs, which differs between containers."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode()}"


def _start_time(process: int) -> float | None:
    """Return the start time of a process in seconds, or None if it is not running.

    The start time distinguishes a process from a later one with the same ID.
    """
    try:
        found = psutil.Process(process)
        if found.status() == psutil.STATUS_ZOMBIE:
            return None
        # On Linux the time is counted from the boot, so that a change of the system time does not affect it.
        return round(float(found.create_time() - (psutil.boot_time() if psutil.LINUX else 0)), 2)
    except (psutil.Error, ValueError, OverflowError):
        return None
