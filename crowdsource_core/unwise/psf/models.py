"""Where the detector-frame PSF comes from: the official files, or the built-in formula."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputError
from crowdsource_core.io.fits_image import decode_image

from .formula import builtin_coefficients, draw_formula

_REPOSITORY = "https://raw.githubusercontent.com/legacysurvey/unwise_psf"
_COMMIT_PATH = "2954e3292c82a35e98dc53697fc5503c5ae70cc4/py/unwise_psf/data"
OFFICIAL_URL = f"{_REPOSITORY}/{_COMMIT_PATH}"
"""The folder of the PSF models of Meisner, Schlafly and Lang."""


def psf_provenance(psf_dir: Path | None, bands: Iterable[str]) -> dict[str, str]:
    """For each band, a line that identifies its model. An unusable file raises `InputError`."""
    return {band: _describe(band, psf_dir) for band in bands}


def model_version(band: str, psf_dir: Path | None) -> tuple[int, int] | None:
    """A cheap token that changes when the model's file does."""
    if psf_dir is None:
        return None
    status = _model_path(band, psf_dir).stat()
    return status.st_mtime_ns, status.st_size


def model_image(band: str, psf_dir: Path | None) -> NDArray[np.float64]:
    """The model in the detector's frame, on an odd square grid of its pixels."""
    if psf_dir is None:
        _check_band(band)
        return draw_formula(builtin_coefficients()["bands"][band])
    path = _model_path(band, psf_dir)
    try:
        image = decode_image(str(path), path.read_bytes()).pixels.astype(np.float64)
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    rows, columns = image.shape
    if rows != columns or rows % 2 == 0:
        raise InputError(f"{path}: a PSF model must be an odd square, not {columns}×{rows}")
    if not (np.isfinite(image).all() and image.sum() > 0):
        raise InputError(f"{path}: a PSF model must be finite, with a positive sum")
    return image


def _describe(band: str, psf_dir: Path | None) -> str:
    if psf_dir is None:
        _check_band(band)
        return f"built-in, version {builtin_coefficients()['version']}"
    model_image(band, psf_dir)  # so that a bad file stops a run before its first tile
    path = _model_path(band, psf_dir)
    return f"{path.name}, SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()}"


def _model_path(band: str, psf_dir: Path) -> Path:
    _check_band(band)
    path = Path(psf_dir) / BANDS[band].psf_file
    for candidate in (path, path.with_name(f"{path.name}.gz")):
        if candidate.is_file():
            return candidate
    raise InputError(f"{path}: no such PSF model")


def _check_band(band: str) -> None:
    if band not in BANDS:
        raise InputError(f"no PSF for band {band!r}; the bands are {', '.join(BANDS)}")
