"""S3 servers on loopback, with dummy keys. Neither they nor their clients contact any other address."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ACCESS_KEY, SECRET_KEY = "dummy", "dummy-secret-4f1c9b"
_OLD_CLIENTS = []


def missing(reason):
    """Skip a test whose server is missing. In CI, which installs every server, fail it."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def moto(folder, ports):
    pytest.importorskip("moto")
    return [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(ports[0])]


def seaweedfs(folder, ports):
    """Unlike S3 itself and moto, SeaweedFS has real folders, which outlive their files."""
    if shutil.which("weed") is None:
        missing("SeaweedFS's weed is not on the PATH: conda-forge has it, as seaweedfs")
    keys = [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]
    user = {"name": "tests", "credentials": keys, "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
    options = """server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.peers=none
        -master.volumeSizeLimitMB=64 -volume.max=50 -volume.minFreeSpace=0
        -s3 -s3.ip.bind=127.0.0.1 -s3.config=users.json -s3.port.iceberg=0"""
    return ["weed", *options.split(), *(f"-{name}={port}" for name, port in zip(names, ports, strict=True))]


@contextlib.contextmanager
def serve(server, folder):
    """Start a server with one empty bucket, name it in the environment, and give a client of it."""
    s3fs, ports = pytest.importorskip("s3fs"), free_ports(8)
    line, endpoint = server(folder, ports), f"http://127.0.0.1:{ports[0]}"
    with pytest.MonkeyPatch.context() as patch, open(folder / "log", "w") as log:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        with subprocess.Popen(line, cwd=folder, stdout=log, stderr=log) as process:
            try:
                wait_for(ports[0], process, folder / "log")
                # A client that was made for another server would be used again. If it were merely dropped,
                # it would warn of its open session.
                _OLD_CLIENTS.extend(s3fs.S3FileSystem._cache.values())
                s3fs.S3FileSystem.clear_instance_cache()
                system = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False)
                system.mkdir("bucket")
                yield system
            finally:
                process.kill()
                # SeaweedFS names its Unix sockets after its ports, and has no option to move them all.
                for port in ports:
                    for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                        path.unlink()


def wait_for(port, process, log):
    for _ in range(1200):
        assert process.poll() is None, log.read_text()
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    pytest.fail(f"the server did not start: {log.read_text()}")
