"""Downloads from any fsspec URL that outlast a busy or unreliable server."""

import random
import threading
import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import aiohttp
import fsspec

from crowdsource_core.errors import InputError

ATTEMPTS = 5
FIRST_PAUSE = 0.5  # seconds; doubles with each attempt
LONGEST_PAUSE = 120.0

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=30, sock_read=120)
_TRY_AGAIN_STATUSES = {408, 425, 429, 500, 502, 503, 504}
_connections = threading.BoundedSemaphore(4)

T = TypeVar("T")


def download(url: str, decode: Callable[[bytes], T]) -> T:
    """Fetch a file and decode it, again if the server falters or `decode` finds it cut short.

    Raises FileNotFoundError if there is no such file, InputError if asking again will not help, and
    ConnectionError if the server stayed unavailable.
    """
    filesystem, path = _open_filesystem(url)
    rejected = None
    for attempt in range(ATTEMPTS):
        pause = FIRST_PAUSE * 2**attempt * random.uniform(1, 1.5)
        try:
            with _connections:
                content = filesystem.cat_file(path)
        except FileNotFoundError:
            raise
        except Exception as error:  # each filesystem has exceptions of its own
            cause = _passing_cause(error, url)
            pause = max(pause, _retry_after(error))
        else:
            try:
                return decode(content)
            except InputError:
                # A connection can end early without an error. The same bytes twice are the file's own fault.
                if content == rejected:
                    raise
                rejected, cause = content, "incomplete download"
        if attempt + 1 == ATTEMPTS or pause > LONGEST_PAUSE:
            break
        time.sleep(pause)
    raise ConnectionError(f"{url}: download failed ({cause})")


def _open_filesystem(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    options: dict[str, Any] = {}
    if url.startswith(("http://", "https://")):
        options["client_kwargs"] = {"timeout": _TIMEOUT, "trust_env": True}
    try:
        return fsspec.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: cannot open this kind of URL ({error})") from None


def _passing_cause(error: Exception, url: str) -> str:
    """What went wrong, in a few words; raises InputError if it would go wrong again."""
    if isinstance(error, aiohttp.ClientResponseError):
        if error.status not in _TRY_AGAIN_STATUSES:
            raise InputError(f"{url}: refused by the server (HTTP {error.status})") from None
        return f"HTTP {error.status}"
    if isinstance(error, PermissionError) or type(error).__name__ == "NoCredentialsError":
        raise InputError(f"{url}: access denied ({error})") from None
    if isinstance(error, aiohttp.InvalidURL):
        raise InputError(f"{url}: not a valid URL") from None
    return " ".join(str(error).split()) or type(error).__name__


def _retry_after(error: Exception) -> float:
    """The seconds that the server asked us to wait, given as a number or a date."""
    value = (getattr(error, "headers", None) or {}).get("Retry-After", "0")
    try:
        return float(value) if value.isdigit() else parsedate_to_datetime(value).timestamp() - time.time()
    except ValueError:
        return 0.0
