import gc
import os
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from astropy.io import fits
from hypothesis import settings

from crowdsource_core.unwise.coadds import search

settings.register_profile("quick", max_examples=50, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(100_000)  # so many libraries are loaded that each search for cycles is slow


def pytest_itemcollected(item):
    """Keep the tests of a file in one process, which makes their fixtures once."""
    if not {"prefect", "client"} & set(item.fixturenames):
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real survey files, which are not ours to distribute."""
    if not (folder := os.environ.get("CROWDSOURCE_TEST_DATA")):
        pytest.skip("needs real survey files: set CROWDSOURCE_TEST_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def bare_header():
    """The bytes of a file that claims an image of some axes, and holds no pixel."""

    def bare_header(*axes):
        sides = {f"NAXIS{number}": side for number, side in enumerate(axes, 1)}
        return fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": len(axes), **sides}).tostring().encode()

    return bare_header


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """Keeps the tests, and the processes they start, away from the user's own Prefect."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PREFECT_")]:
            patch.delenv(name)
        patch.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect")))
        patch.setenv("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        yield patch


class FileServer(ThreadingHTTPServer):
    """Serves `root` on loopback. `fault(path, nth_request_for_it)` may name a way to misbehave."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), FileHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.root = None
        self.fault = lambda path, nth: None
        self.retry_after = "0"
        self.absent, self.denial = 404, "AccessDenied"
        self.requests = []
        self.lock = threading.Lock()
        self.busy = self.most_busy = 0


class FileHandler(BaseHTTPRequestHandler):
    def do_HEAD(self):
        file = self.server.root / self.path.lstrip("/")
        self.send_response(200 if file.is_file() else self.server.absent)
        if file.is_file():
            self.send_header("Content-Length", str(file.stat().st_size))
            self.send_header("ETag", f'"{file.stat().st_mtime_ns}"')
        self.end_headers()

    def do_GET(self):
        # Asked as a proxy, it gets a whole URL, and answers from its own files.
        server, file = self.server, self.server.root / urlsplit(self.path).path.lstrip("/")
        with server.lock:
            server.requests.append((self.path, time.monotonic()))
            nth = sum(path == self.path for path, _ in server.requests)
            server.busy += 1
            server.most_busy = max(server.most_busy, server.busy)
        fault = server.fault(self.path, nth) if file.is_file() else server.absent
        with server.lock:
            server.busy -= 1
        if isinstance(fault, int):
            self.send_response(fault)
            self.send_header("Retry-After", server.retry_after)
            self.end_headers()
            if fault == 403:  # as S3 words it
                self.wfile.write(f"<Error><Code>{server.denial}</Code></Error>".encode())
        elif fault != "hang up":
            content = file.read_bytes()
            self.send_response(200)
            if fault != "cut unannounced":
                self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if fault else content)

    def log_message(self, *args):
        pass


@pytest.fixture
def file_server():
    with FileServer() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        search._habits.clear()  # another server may get this port
        server.shutdown()
