"""A stand-in for GWOSC's server on 127.0.0.1, with the replies that the `gwosc` package's source expects."""

import contextlib
import json
import re
import threading
import time
from collections import Counter, defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

import h5py

from tests.io.wideband.makers import write_hdf5

NAME = re.compile(r"\w-(\w\d)_GWOSC_(\w+)_(\d+)KHZ_R1-(\d+)-(\d+)\.hdf5")
PAGE = 3


def file_name(detector, run, start, seconds, kilohertz=4):
    return f"{detector[0]}-{detector}_GWOSC_{run}_{kilohertz}KHZ_R1-{start}-{seconds}.hdf5"


def write_file(folder, detector, start, strain, rate, mask=None, run="O3a", kilohertz=4):
    path = folder / file_name(detector, run, start, len(strain) // rate, kilohertz)
    write_hdf5(path, strain, rate, start, mask)
    with h5py.File(path, "a") as file:
        file["meta/Detector"][()] = detector


class StandIn(ThreadingHTTPServer):
    """Serves the files in ``folder`` that have a `file_name`.

    ``faults`` maps a file's name, or ``"api"``, to what goes wrong with its next requests: an HTTP status,
    a status and a ``Retry-After``, ``"cut"``, ``"corrupt"``, ``"hang up"``, bytes to send in place of the
    reply, or a function to call first.
    """

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files = {path.name: path for path in sorted(Path(folder).iterdir()) if NAME.fullmatch(path.name)}
        self.faults, self.allows_ranges = defaultdict(list), True
        #: Changes a page of the list of files before it is sent.
        self.edit_page = lambda page: page
        #: The time and the path of each request, and how often each file was sent to its end.
        self.requests, self.downloads, self.bytes_sent = [], Counter(), Counter()
        self.on_download = lambda name: None
        self.active = self.most_active = 0
        self.lock = threading.Lock()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def entries(self):
        for name in self.files:
            detector, run, kilohertz, start, _ = NAME.fullmatch(name).groups()
            url = f"{self.url}/archive/data/{run}/{name}"
            entry = {"gps_start": int(start), "detector": detector, "sample_rate_kHz": int(kilohertz)}
            yield run, entry | {"hdf5_url": url, "gwf_url": url.replace(".hdf5", ".gwf")}

    def results(self, path, query):
        if path == "/api/v2/runs":
            runs = defaultdict(set, {"S5": {"H1", "H2"}, "S6": {"H1"}, "O1": {"H1", "L1"}})
            for run, entry in self.entries():
                runs[run].add(entry["detector"])
            return [{"name": run, "detectors": sorted(names)} for run, names in runs.items()]
        if asked := re.fullmatch(r"/api/v2/runs/(\w+)/strain-files", path):
            return [
                entry
                for run, entry in self.entries()
                if run == asked[1]
                and query.get("detector", entry["detector"]) == entry["detector"]
                and int(query.get("sample-rate", entry["sample_rate_kHz"])) == entry["sample_rate_kHz"]
                and int(query.get("start", 0)) <= entry["gps_start"] < int(query.get("stop", 10**10))
            ]
        return None


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        server, address = self.server, urlsplit(self.path)
        name = "api" if address.path.startswith("/api/") else address.path.rpartition("/")[2]
        with server.lock:
            server.requests.append((time.monotonic(), self.path))
            fault = server.faults[name].pop(0) if server.faults[name] else None
        if callable(fault):
            fault = fault()
        with contextlib.suppress(ConnectionError):
            if isinstance(fault, int | tuple):
                status, *wait = fault if isinstance(fault, tuple) else [fault]
                self.reply(status, b"Try again", {"Retry-After": wait[0]} if wait else {})
            elif isinstance(fault, bytes):
                self.reply(200, fault)
            elif fault == "hang up":
                return
            elif name in server.files:
                self.send_file(name, fault)
            elif (results := server.results(address.path, query := dict(parse_qsl(address.query)))) is None:
                self.reply(404, b"Not found")
            else:
                self.send_page(address.path, query, results)

    def send_page(self, path, query, results):
        number, count = int(query.get("page", 1)), max(1, -(-len(results) // PAGE))
        following = f"{self.server.url}{path}?{urlencode(query | {'page': number + 1})}"
        page = {
            "results_count": len(results),
            "num_pages": count,
            "next": following if number < count else None,
        }
        page["results"] = results[(number - 1) * PAGE :][:PAGE]
        self.reply(200, json.dumps(self.server.edit_page(page) if "strain" in path else page).encode())

    def send_file(self, name, fault):
        server, content, status, headers = self.server, self.server.files[name].read_bytes(), 200, {}
        with server.lock:
            server.active += 1
            server.most_active = max(server.most_active, server.active)
        try:
            server.on_download(name)
        finally:
            with server.lock:
                server.active -= 1
        if fault == "corrupt":
            middle = len(content) // 2
            content = content[:middle] + bytes(100) + content[middle + 100 :]
        if server.allows_ranges and (asked := re.fullmatch(r"bytes=(\d+)-", self.headers.get("Range", ""))):
            if (first := int(asked[1])) >= len(content):
                return self.reply(416, b"")
            status, headers = 206, {"Content-Range": f"bytes {first}-{len(content) - 1}/{len(content)}"}
            content = content[first:]
        sent = len(content) // 2 if fault == "cut" else len(content)
        with server.lock:
            server.downloads[name] += fault != "cut"
            server.bytes_sent[name] += sent
        return self.reply(status, content, headers, sent)

    def reply(self, status, content, headers=(), sent=None):
        self.send_response(status)
        for key, value in {"Content-Length": len(content), **dict(headers)}.items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(content[:sent])
