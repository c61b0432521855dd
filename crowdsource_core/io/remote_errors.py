"""What a failed request means: a fault that may pass, or one that will not."""

import time
from email.utils import parsedate_to_datetime
from typing import Any, Self

from crowdsource_core.errors import InputError

_TRY_AGAIN_STATUSES = {408, 425, 429, 500, 502, 503, 504, *range(520, 525)}  # the last are a CDN's


class Unavailable(ConnectionError):
    """The server did not give a file, for a cause that may pass."""

    url = ""
    retry_after = 0.0
    """The seconds for which it asked to be left alone."""

    @classmethod
    def at(cls, url: str, cause: str, retry_after: float) -> Self:
        error = cls(f"{url}: download failed ({cause})")
        error.url, error.retry_after = url, retry_after
        return error


class Forbidden(InputError):
    """HTTP 403, which is also how S3 tells a reader who may not list a bucket that a key is absent."""


def lacks_credentials(error: BaseException) -> bool:
    return type(error).__name__ == "NoCredentialsError"


def passing_cause(error: BaseException, url: str) -> str:
    """What went wrong, in a few words; raises InputError if it would go wrong again."""
    import aiohttp

    status, code, _ = _response(error)
    if status in _TRY_AGAIN_STATUSES or code == "RequestTimeout":
        return f"HTTP {status}"
    if status == 403 and code in ("", "403", "AccessDenied"):
        raise Forbidden(f"{url}: refused by the server (HTTP 403)") from None
    if status:
        raise InputError(f"{url}: refused by the server (HTTP {status}{code and f', {code}'})") from None
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
        raise InputError(f"{url}: access denied ({error})") from None
    if isinstance(error, aiohttp.InvalidURL):
        raise InputError(f"{url}: not a valid URL") from None
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        raise InputError(f"{url}: untrusted certificate ({error.certificate_error})") from None
    return " ".join(str(error).split()) or type(error).__name__


def retry_after(error: BaseException) -> float:
    """The seconds that the server asked us to wait, given as a number or a date."""
    value = _response(error)[2].get("retry-after", "0")
    try:
        return float(value) if value.isdigit() else parsedate_to_datetime(value).timestamp() - time.time()
    except ValueError:
        return 0.0


def _response(error: BaseException) -> tuple[int, str, Any]:
    """The HTTP status (0 if no answer came), S3's name for the error, and the headers."""
    import aiohttp

    if isinstance(error, aiohttp.ClientResponseError):
        return error.status, "", error.headers or {}
    if isinstance(response := getattr(error.__cause__, "response", None), dict):
        about = response.get("ResponseMetadata", {})
        code = response.get("Error", {}).get("Code", "")
        return about.get("HTTPStatusCode", 0), code, about.get("HTTPHeaders", {})
    return 0, "", {}
