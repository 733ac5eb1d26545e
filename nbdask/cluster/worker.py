"""What a batch job runs: ``python -m nbdask.cluster.worker``, a Dask worker that speaks only TLS."""

import argparse
import asyncio
import contextlib
import os
from typing import Any

from distributed import Worker
from distributed.comm import connect, get_address_host
from distributed.comm.registry import backends
from distributed.utils import get_ip

from nbdask.cluster import relay
from nbdask.cluster.admission import machine_name, software
from nbdask.cluster.jobs import security_in

#: A worker that cannot reach its scheduler gives its job back after this long.
_CONNECT_SECONDS = 60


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
        comm, is_reachable = await relay.ask(scheduler, request, timeout=_CONNECT_SECONDS, **options)
    await comm.close()
    return bool(is_reachable)


async def _reaches_peer(scheduler: str, options: dict[str, Any]) -> bool:
    """Return whether this machine can connect to another worker. It is True if there is none yet."""
    comm, peer = await relay.ask(scheduler, {"op": "nbdask_peer"}, **options)
    await comm.close()
    try:
        if peer:
            async with asyncio.timeout(relay.REACH_SECONDS):
                await (await connect(peer, **options)).close()
    except OSError:
        return False
    return True


async def _work(args: argparse.Namespace) -> None:
    security = security_in(args.keys)
    options = security.get_connection_args("worker")
    # Only the interface that leads to the scheduler.
    host = get_ip(get_address_host(args.scheduler))
    is_reachable = await _is_reachable(args.scheduler, host, args.ports, options)
    is_direct = is_reachable and await _reaches_peer(args.scheduler, options)
    if not is_direct:
        print(f"A connection to or from {host} failed, so the scheduler relays for this worker.", flush=True)
        backends["tls"] = relay.DetourBackend(args.scheduler)
        backends[relay.SCHEME] = relay.RelayBackend(args.name, args.scheduler, options)
    async with Worker(
        args.scheduler,
        name=args.name,
        nthreads=args.cores,
        security=security,
        host=host,
        port=args.ports if is_direct else 0,
        protocol="tls" if is_direct else relay.SCHEME,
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
