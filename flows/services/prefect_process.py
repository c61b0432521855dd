"""The process of a run's own Prefect server: `python -m` this, with a listening socket and a private folder.

SQLite's WAL is unsafe on a network disk, so the database lives in that folder, and the history is a copy.
"""

import gc
import os
import shutil
import signal
import socket
import sqlite3
import sys
import threading
from contextlib import closing, suppress
from pathlib import Path

from crowdsource_core.io.atomic import written_atomically

DATABASE = "prefect.db"
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # Prefect makes a million as it starts, and few are garbage


def serve(descriptor: int, home: Path, history: Path | None, full: bool) -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import uvicorn
    from prefect.server.api import server as api

    app = api.create_app(webserver_only=not full, final=True)
    gc.freeze()
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1))
    leaving = threading.Lock()

    def leave() -> None:
        with leaving:
            if history and server.started:
                with suppress(OSError, sqlite3.Error):
                    _save(home, history)
            shutil.rmtree(home, ignore_errors=True)
            os._exit(0)

    def stop_with_parent() -> None:
        sys.stdin.read()
        leave()

    threading.Thread(target=stop_with_parent, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: None)  # uvicorn stops on it, and then raises it again
    server.run([socket.socket(fileno=descriptor)])
    leave()


def _save(home: Path, history: Path) -> None:
    with closing(sqlite3.connect(f"{(home / DATABASE).as_uri()}?mode=ro", uri=True)) as database:
        database.execute("vacuum into ?", [str(home / "copy.db")])
    history.parent.mkdir(exist_ok=True)
    with written_atomically(history) as partial:
        shutil.copyfile(home / "copy.db", partial)


if __name__ == "__main__":
    _, listener, folder, copy, kind = sys.argv
    serve(int(listener), Path(folder), Path(copy) if copy else None, kind == "full")
