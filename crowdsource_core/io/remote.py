"""Downloads from any fsspec URL that outlast a busy or unreliable server."""

import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import aiohttp
import fsspec

from crowdsource_core.errors import InputError

from .download_cache import DownloadCache
from .remote_errors import Unavailable, lacks_credentials, passing_cause, retry_after

ATTEMPTS = 5
FIRST_PAUSE = 0.5  # seconds; doubles with each attempt

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=30, sock_read=120)
_VERSION_FIELDS = "ETag", "Last-Modified", "LastModified", "Content-MD5", "etag", "mtime"
_connections = threading.BoundedSemaphore(4)

T = TypeVar("T")


@dataclass(frozen=True)
class DownloadPolicy:
    """How downloads go. Rather than wait more than `longest_pause` seconds to ask again, they give up."""

    longest_pause: float = 120.0
    cache: DownloadCache | None = None


_policy: ContextVar[DownloadPolicy | None] = ContextVar("download_policy", default=None)


@contextmanager
def downloading(policy: DownloadPolicy) -> Iterator[None]:
    token = _policy.set(policy)
    try:
        yield
    finally:
        _policy.reset(token)


def download(url: str, decode: Callable[[bytes], T]) -> T:
    """Fetch a file and decode it, again if the server falters or `decode` finds it cut short.

    Raises FileNotFoundError if there is no such file, InputError if asking again will not help, and
    Unavailable if the server stayed so.
    """
    policy, rejected = _policy.get() or DownloadPolicy(), None
    for attempt in range(ATTEMPTS):
        asked = 0.0
        try:
            key = _cache_key(url) if policy.cache else None
            if key and policy.cache and (kept := policy.cache.read(key)):
                with suppress(InputError):  # a damaged copy is replaced
                    return decode(kept)
            content = _ask(url, "cat_file")
        except (FileNotFoundError, InputError):
            raise
        except Exception as error:  # each filesystem has exceptions of its own
            cause, asked = passing_cause(error, url), retry_after(error)
        else:
            try:
                decoded = decode(content)
            except InputError:
                # A connection can end early without an error. The same bytes twice are the file's own fault.
                if content == rejected:
                    raise
                rejected, cause = content, "incomplete download"
            else:
                if key and policy.cache:
                    policy.cache.keep(key, content)
                return decoded
        pause = max(FIRST_PAUSE * 2**attempt * random.uniform(1, 1.5), asked)
        if attempt + 1 == ATTEMPTS or pause > policy.longest_pause:
            break
        time.sleep(pause)
    raise Unavailable.at(url, cause, asked)


def describe(url: str) -> tuple[int | None, str]:
    """The size of a file and its ETag or date, as far as the server says. It raises as `download` does."""
    try:
        info = _ask(url, "info")
    except InputError:
        raise
    except Exception as error:
        # fsspec reports any failure of HTTP as an absent file.
        cause = error.__cause__ if isinstance(error.__cause__, aiohttp.ClientError | TimeoutError) else error
        if isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) == 404:
            raise FileNotFoundError(url) from None
        raise Unavailable.at(url, passing_cause(cause, url), retry_after(cause)) from None
    return info.get("size"), next((str(info[field]) for field in _VERSION_FIELDS if info.get(field)), "")


def _cache_key(url: str) -> str | None:
    """Names the version of a file that the server has now; None if it will not say."""
    try:
        info = _ask(url, "info")
    except (FileNotFoundError, PermissionError) as error:
        # fsspec reports any failure of HTTP as an absent file. The download will explain a lasting one.
        cause = error.__cause__
        if isinstance(cause, aiohttp.ClientError | TimeoutError):
            with suppress(InputError):
                passing_cause(cause, url)
                raise cause from None
        return None
    version = [str(info[field]) for field in _VERSION_FIELDS if info.get(field)]
    return " ".join([url, str(info.get("size")), *version]) if version else None


def _ask(url: str, method: str, *, anonymous: bool = False) -> Any:
    filesystem, path = _open_filesystem(url, anonymous)
    try:
        with _connections:
            return getattr(filesystem, method)(path)
    except Exception as error:
        if anonymous or not lacks_credentials(error):
            raise
    return _ask(url, method, anonymous=True)  # the bucket may be public


def _open_filesystem(url: str, anonymous: bool) -> tuple[fsspec.AbstractFileSystem, str]:
    options: dict[str, Any] = {}
    if url.startswith(("http://", "https://")):
        options["client_kwargs"] = {"timeout": _TIMEOUT, "trust_env": True}
    elif url.startswith(("s3://", "s3a://")):
        # With more than one connection, s3fs first asks for the size, and that answer gives no cause.
        options |= {"use_listings_cache": False, "max_concurrency": 1}
        options |= {"anon": True} if anonymous else {}
    try:
        return fsspec.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: cannot open this kind of URL ({error})") from None
