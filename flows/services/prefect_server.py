"""The Prefect server of a run: the configured one, or else one of its own on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from crowdsource_core.errors import InputError
from flows.errors import RunStopped, one_line

_SERVER_DEFAULTS = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


@contextmanager
def prefect_server(*, full: bool = False) -> Iterator[None]:
    """Prefect calls in this block have a server. Only a `full` one has the UI and fires schedules."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    if PREFECT_API_URL.value():
        if error := _health_error():
            raise InputError(
                f"{PREFECT_API_URL.value()}: no answer from the Prefect server ({one_line(error)})"
            )
        yield
        return
    with own_server(full=full) as url, temporary_settings({PREFECT_API_URL: url}):
        yield


@contextmanager
def own_server(*, full: bool) -> Iterator[str]:
    """Yields the API's address. Unlike Prefect's temporary server, this one never outlives a killed run."""
    import httpx

    with socket.create_server(("127.0.0.1", 0)) as listener, tempfile.TemporaryFile("w+") as log:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
        environment = _SERVER_DEFAULTS | dict(os.environ) | {"PREFECT_SERVER_UI_API_URL": url}
        command = [sys.executable, "-m", __name__, str(listener.fileno()), "full" if full else "minimal"]
        with subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[listener.fileno()],
            start_new_session=True,  # Ctrl-C must leave it up, to record the interruption
        ) as server:
            listener.close()
            try:
                httpx.get(f"{url}/health", timeout=300, trust_env=False)
            except httpx.HTTPError:
                server.kill()
                log.seek(0)
                last_words = (log.read().strip().splitlines() or ["no message"])[-1]
                raise RunStopped(f"the Prefect server did not start ({last_words})") from None
            try:
                yield url
            finally:
                _send_queued_reports()


def _send_queued_reports() -> None:
    """Left until exit, they would be retried for a minute against a server that is gone."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)


def _health_error() -> Exception | None:
    from prefect.client.orchestration import get_client

    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)  # the health check alone would pass with a wrong password
    except Exception as error:
        return error
    return None


def _serve(descriptor: int, full: bool) -> None:
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=not full, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1))

    def stop_with_parent() -> None:
        sys.stdin.read()
        server.should_exit = True
        threading.Event().wait(5)
        os._exit(0)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    server.run([socket.socket(fileno=descriptor)])
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), full=sys.argv[2] == "full")
