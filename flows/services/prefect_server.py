"""The Prefect server of a run: the configured one, or else one of its own on loopback."""

import logging
import os
import secrets
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from crowdsource_core.errors import InputError
from flows.config.settings import is_loopback
from flows.errors import RunStopped, one_line
from flows.services import prefect_process

log = logging.getLogger(__name__)

_SERVER_DEFAULTS = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}
_START_SECONDS, _STOP_SECONDS = 180, 15


class Login(NamedTuple):
    """How to reach a server of our own."""

    url: str
    """Of its API."""
    password: str
    file: Path
    """A script that sets both in a shell. Only its owner can read it, and it goes with the server."""


@contextmanager
def prefect_server(history: Path | None = None, *, full: bool = False, preload: str = "") -> Iterator[None]:
    """Give this block's Prefect calls a server; or else unset PREFECT_API_URL in it.

    Only a `full` server fires schedules, and only the want of that one is an error. The module `preload`
    is imported while a server starts, which takes longer.
    """
    from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, PREFECT_UI_URL, temporary_settings

    with ExitStack() as stack:
        try:
            if url := PREFECT_API_URL.value():
                stack.enter_context(past_any_proxy(url))
                _check_health(url)
            else:
                login = stack.enter_context(own_server(history, full=full, preload=preload))
                url, ui = login.url, login.url.removesuffix("/api")
                stack.enter_context(
                    temporary_settings({PREFECT_API_AUTH_STRING: login.password, PREFECT_UI_URL: ui})
                )
                _announce(login)
        except RunStopped as error:
            if full:
                raise
            warn_of_loss(error)
            url = None
        with temporary_settings({PREFECT_API_URL: url}):
            yield


def _announce(login: Login) -> None:
    """Tell the user how to log in. Only a terminal gets the password: a redirected stream is a log."""
    password = login.password if sys.stderr.isatty() else f"in {login.file}"
    print(f"Prefect server: {login.url.removesuffix('/api')} (password: {password})", file=sys.stderr)
    print(f"Before a `prefect` command, give: source {shlex.quote(str(login.file))}", file=sys.stderr)


def warn_of_loss(error: BaseException) -> None:
    cause = one_line(error) or type(error).__name__
    log.warning("warning: the run goes on without Prefect, whose UI will be out of date: %s", cause)


def impatient() -> AbstractContextManager[Any]:
    """Make Prefect give up quickly. It would spend minutes on each call to a server that is gone."""
    from prefect import settings

    return settings.temporary_settings(
        {
            settings.PREFECT_CLIENT_MAX_RETRIES: 1,
            settings.PREFECT_API_REQUEST_TIMEOUT: 15,
            settings.PREFECT_LOGGING_TO_API_ENABLED: False,
            settings.PREFECT_FLOWS_HEARTBEAT_FREQUENCY: None,
        }
    )


@contextmanager
def own_server(history: Path | None = None, *, full: bool, preload: str = "") -> Iterator[Login]:
    """Run a Prefect server that, unlike its temporary one, wants a password and dies with a killed run.

    It starts from the database in the file `history`, and leaves its own there.
    """
    with ExitStack() as stack:
        try:
            login = stack.enter_context(_server_process(history, full, preload, resume=True))
        except RunStopped:
            if not (history and history.is_file()):
                raise
            log.warning("warning: %s: Prefect cannot use this history, and starts another", history)
            history.replace(history.with_suffix(".unusable"))
            login = stack.enter_context(_server_process(history, full, preload, resume=False))
        with past_any_proxy(login.url):
            try:
                yield login
            finally:
                if full:
                    _send_queued_reports()


@contextmanager
def past_any_proxy(url: str) -> Iterator[None]:
    """Exempt our server's port from any proxy, which cannot reach loopback. Downloads still go through it."""
    address, before = urlsplit(url), os.environ.get("no_proxy")
    exempt = before or os.environ.get("NO_PROXY", "")
    if exempt == "*" or not is_loopback(address.hostname or ""):
        yield
        return
    os.environ["no_proxy"] = f"{exempt},{address.netloc.rpartition('@')[2]}".lstrip(",")
    try:
        yield
    finally:
        os.environ.pop("no_proxy", None)
        os.environ.update({} if before is None else {"no_proxy": before})


@contextmanager
def _server_process(history: Path | None, full: bool, preload: str, *, resume: bool) -> Iterator[Login]:
    import httpx

    with ExitStack() as stack:
        try:
            home = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="prefect-", ignore_cleanup_errors=True)
            )
            output = stack.enter_context(tempfile.TemporaryFile("w+"))
            if resume and history and history.is_file():
                shutil.copyfile(history, Path(home, prefect_process.DATABASE))
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            login = _new_login(f"http://127.0.0.1:{listener.getsockname()[1]}/api", Path(home))
        except OSError as error:
            raise RunStopped(f"the Prefect server did not start ({one_line(error)})") from None
        ours = {
            "PREFECT_HOME": home,
            "PREFECT_SERVER_API_AUTH_STRING": login.password,
            "PREFECT_SERVER_UI_API_URL": "/api",
            "PREFECT_UI_STATIC_DIRECTORY": f"{home}/ui",
        }
        arguments = [str(listener.fileno()), home, str(history or ""), "full" if full else "minimal"]
        server = subprocess.Popen(
            [sys.executable, "-m", prefect_process.__name__, *arguments],
            env=_SERVER_DEFAULTS | dict(os.environ) | ours,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            pass_fds=[listener.fileno()],
            start_new_session=True,  # Ctrl-C must leave it up, to record the interruption
        )
        stack.callback(_stop, server)
        listener.close()
        if preload:
            import_module(preload)
        try:
            httpx.get(f"{login.url}/health", timeout=_START_SECONDS, trust_env=False)
        except httpx.HTTPError:
            output.seek(0)
            last_words = (output.read().strip().splitlines() or ["no message"])[-1]
            raise RunStopped(f"the Prefect server did not start ({last_words})") from None
        yield login


def _new_login(url: str, home: Path) -> Login:
    """A login for our server. A password that the user has set for Prefect serves, and so can last."""
    chosen = os.environ.get("PREFECT_SERVER_API_AUTH_STRING") or os.environ.get("PREFECT_API_AUTH_STRING")
    login = Login(url, chosen or f"crowdsource:{secrets.token_urlsafe(18)}", home / "login.sh")
    login.file.touch(0o600)
    login.file.write_text(
        f"export PREFECT_API_URL={url}\nexport PREFECT_API_AUTH_STRING={shlex.quote(login.password)}\n"
    )
    return login


def _stop(server: subprocess.Popen[bytes]) -> None:
    try:
        server.communicate(timeout=_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()


def _send_queued_reports() -> None:
    """Send Prefect's queued reports now. At exit it would retry them for a minute, with the server gone."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=10)
    EventsWorker.drain_all(timeout=10)


def _check_health(url: str) -> None:
    """Ask a server for its health. A refusal is a mistake in the settings, but silence may pass."""
    import httpx
    from prefect.client.orchestration import get_client

    try:
        with impatient(), get_client(sync_client=True) as client:
            client.read_flows(limit=1)  # the health check alone would pass with a wrong password
    except Exception as error:
        is_refusal = isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (
            401,
            403,
            404,
        )
        kind = InputError if is_refusal else RunStopped
        raise kind(f"{url}: no answer from the Prefect server ({one_line(error)})") from None
