"""What a batch job runs: ``python -m nbdask.cluster.worker``, a Dask worker that speaks only TLS."""

import argparse
import asyncio
import contextlib
import os
import socket
import sys
from pathlib import Path
from typing import Any

from distributed import Security, Worker
from distributed.comm import get_address_host
from distributed.comm.registry import backends
from distributed.utils import get_ip

from nbdask.cluster import switchboard
from nbdask.version import __version__

KEY, CERTIFICATE = "key.pem", "certificate.pem"
#: The variable that holds the batch system's name for a job's machine.
MACHINE = "NBDASK_MACHINE"
#: A worker that cannot reach its scheduler gives its job back after this long.
_CONNECT_SECONDS = 60


def software() -> str:
    """Return the versions that must be the same in every process of a search."""
    return f"nbdask {__version__} on {sys.implementation.cache_tag}"


def machine_name() -> str:
    return os.environ.get(MACHINE) or socket.gethostname()


def security_in(folder: str) -> Security:
    """Mutual TLS, in which every party holds the one certificate that the others accept."""
    # Not the paths: Dask would take one that has a line break in it for the key itself.
    key, certificate = Path(folder, KEY).read_text(), Path(folder, CERTIFICATE).read_text()
    files = {"tls_ca_file": certificate}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": key, f"tls_{role}_cert": certificate}
    return Security(require_encryption=True, **files)


async def _is_reachable(scheduler: str, host: str, ports: str, options: dict[str, Any]) -> bool:
    """Return whether the scheduler can connect to this machine, on one of the worker's ports."""
    greeting = os.urandom(16)

    def greet(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(greeting)
        writer.close()

    bounds = [int(each) for each in ports.split(":")]
    for port in range(bounds[0], bounds[-1] + 1):
        with contextlib.suppress(OSError, OverflowError):
            server = await asyncio.start_server(greet, host, port)
            break
    else:
        return False
    with contextlib.closing(server):
        address = {"host": host, "port": server.sockets[0].getsockname()[1]}
        request = {"op": "nbdask_greet", "greeting": greeting, **address}
        comm, is_reachable = await switchboard.ask(scheduler, request, timeout=_CONNECT_SECONDS, **options)
    await comm.close()
    return bool(is_reachable)


async def _work(args: argparse.Namespace) -> None:
    security = security_in(args.keys)
    options = security.get_connection_args("worker")
    # Only the interface that leads to the scheduler.
    host = get_ip(get_address_host(args.scheduler))
    is_reachable = await _is_reachable(args.scheduler, host, args.ports, options)
    if not is_reachable:
        print(f"{host} accepts no connection, so this worker is reached through the scheduler.", flush=True)
    backends["tls"] = switchboard.DetourBackend(args.scheduler, always=not is_reachable)
    backends[switchboard.SCHEME] = switchboard.RelayBackend(args.name, args.scheduler, options)
    async with Worker(
        args.scheduler,
        name=args.name,
        nthreads=args.cores,
        security=security,
        host=host,
        port=args.ports if is_reachable else 0,
        protocol="tls" if is_reachable else switchboard.SCHEME,
        startup_information={"machine": lambda _: machine_name()},
        dashboard_address="127.0.0.1:0",
        # The batch system enforces the limit. Dask would pause near it, perhaps for ever.
        memory_limit=0,
        death_timeout=_CONNECT_SECONDS,
        # Workers hand over their data before the wall time, and not all at once.
        lifetime=0.9 * args.walltime,
        lifetime_stagger=0.04 * args.walltime,
    ) as worker:
        await worker.finished()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("scheduler", "name", "software", "keys", "ports", "cores", "walltime"):
        parser.add_argument(f"--{name}", type=int if name in ("cores", "walltime") else str, required=True)
    args = parser.parse_args()
    if args.software != software():
        raise SystemExit(f"This job has {software()}, and the command has {args.software}. Install the same.")
    try:
        asyncio.run(_work(args))
    except (OSError, RuntimeError) as error:
        raise SystemExit(f"The worker could not join {args.scheduler}: {error.__cause__ or error}") from error


if __name__ == "__main__":
    main()
