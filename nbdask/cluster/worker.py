"""What a batch job runs: ``python -m nbdask.cluster.worker``, a Dask worker that speaks only TLS."""

import argparse
import asyncio
from pathlib import Path

from distributed import Security, Worker
from distributed.comm import get_address_host
from distributed.utils import get_ip

KEY, CERTIFICATE = "key.pem", "certificate.pem"
#: A worker that cannot reach its scheduler gives its job back after this long.
_CONNECT_SECONDS = 60


def security_in(folder: str) -> Security:
    """Mutual TLS, in which every party holds the one certificate that the others accept."""
    # Not the paths: Dask would take one that has a line break in it for the key itself.
    key, certificate = Path(folder, KEY).read_text(), Path(folder, CERTIFICATE).read_text()
    files = {"tls_ca_file": certificate}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_key": key, f"tls_{role}_cert": certificate}
    return Security(require_encryption=True, **files)


async def _work(args: argparse.Namespace) -> None:
    async with Worker(
        args.scheduler,
        name=args.name,
        nthreads=args.cores,
        security=security_in(args.keys),
        # Only the interface that leads to the scheduler.
        host=get_ip(get_address_host(args.scheduler)),
        port=args.ports,
        protocol="tls",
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
    for name in ("scheduler", "name", "keys", "ports", "cores", "walltime"):
        parser.add_argument(f"--{name}", type=int if name in ("cores", "walltime") else str, required=True)
    args = parser.parse_args()
    try:
        asyncio.run(_work(args))
    except (OSError, RuntimeError) as error:
        raise SystemExit(f"The worker could not join {args.scheduler}: {error.__cause__ or error}") from error


if __name__ == "__main__":
    main()
