"""Fetching the official PSF models."""

import hashlib
import os
import warnings
from functools import partial
from pathlib import Path

from crowdsource_core.catalog.bands import BANDS, DEFAULT_BANDS
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.atomic import written_atomically
from crowdsource_core.io.remote import download
from crowdsource_core.unwise.psf.models import OFFICIAL_URL


def fetch_psf(folder: str | os.PathLike[str], mirror: str | None = None) -> list[Path]:
    """Download the official PSF models to a folder, unless the right files are there, and return their paths.

    `mirror` is a URL that holds them, in place of their repository.

    Example:
        >>> fetch_psf("unwise_psf")  # doctest: +SKIP
    """
    paths = []
    for name, band in BANDS.items():
        path = Path(folder, band.psf_file)
        if not (path.is_file() and _sha256(path.read_bytes()) == band.psf_sha256):
            url = f"{(mirror or OFFICIAL_URL).rstrip('/')}/{band.psf_file}"
            try:
                content = download(url, partial(_verified, url, band.psf_sha256))
            except FileNotFoundError:
                if name in DEFAULT_BANDS:
                    raise InputError(f"{url}: no such file") from None
                warnings.warn(
                    f"{url}: no such file, so {name} has no official model", InputWarning, stacklevel=2
                )
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            with written_atomically(path) as partial_file:
                partial_file.write_bytes(content)
                _set_aside(path)
        paths.append(path)
    return paths


def _set_aside(path: Path) -> None:
    """Rename a file that has the model's name but other content, since it may be the user's own."""
    if path.is_file():
        kept = path.rename(path.with_name(f"{path.name}.{_sha256(path.read_bytes())[:8]}"))
        warnings.warn(
            f"{path}: was not the official model, and is kept as {kept.name}", InputWarning, stacklevel=3
        )


def _verified(url: str, expected: str, content: bytes) -> bytes:
    if _sha256(content) != expected:
        raise InputError(f"{url}: not the official model (its SHA-256 is {_sha256(content)}, not {expected})")
    return content


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
