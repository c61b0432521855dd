"""The process of a run's own Prefect server: `python -m` this, with a listening socket and a private folder.

SQLite's WAL is unsafe on a network disk, so the database lives in that folder, and the history is a copy.
"""

import asyncio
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

    if not (home / DATABASE).exists():
        _make_database(home)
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


def _make_database(home: Path) -> None:
    """Prefect's migrations take longer than all the rest of its start, so their empty result is kept."""
    from prefect import __version__
    from prefect.server.database import provide_database_interface

    kept = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "crowdsource-prefect")
    with suppress(OSError, sqlite3.Error):
        shutil.copyfile(kept / f"{__version__}.db", home / "copy.db")
        with closing(sqlite3.connect(home / "copy.db")) as database:
            is_sound = database.execute("pragma quick_check").fetchall() == [("ok",)]
            database.execute("select * from alembic_version")
        if is_sound:
            (home / "copy.db").rename(home / DATABASE)
            return
    asyncio.run(provide_database_interface().create_db())
    with suppress(OSError, sqlite3.Error):
        kept.mkdir(parents=True, exist_ok=True)
        _save(home, kept / f"{__version__}.db")


def _save(home: Path, history: Path) -> None:
    (home / "copy.db").unlink(missing_ok=True)  # SQLite writes over no file
    with closing(sqlite3.connect(f"{(home / DATABASE).as_uri()}?mode=ro", uri=True)) as database:
        database.execute("vacuum into ?", [str(home / "copy.db")])
    history.parent.mkdir(exist_ok=True)
    with written_atomically(history) as partial:
        shutil.copyfile(home / "copy.db", partial)


if __name__ == "__main__":
    _, listener, folder, copy, kind = sys.argv
    serve(int(listener), Path(folder), Path(copy) if copy else None, kind == "full")
