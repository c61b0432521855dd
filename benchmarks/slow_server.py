"""A file server on loopback whose clients share a slow line."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

CHUNK = 2**18


@contextmanager
def slow_server(root: Path, bytes_a_second: float) -> Iterator[str]:
    """Yields the URL of `root`."""
    line, free_at = threading.Lock(), [0.0]

    class Handler(SimpleHTTPRequestHandler):
        def copyfile(self, source: Any, outputfile: Any) -> None:
            while chunk := source.read(CHUNK):
                with line:
                    # A late waker keeps its place, or a busy machine would slow the line.
                    due = free_at[0] = max(free_at[0], time.monotonic() - 0.05) + len(chunk) / bytes_a_second
                time.sleep(max(due - time.monotonic(), 0))
                outputfile.write(chunk)

        def log_message(self, *_: Any) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
