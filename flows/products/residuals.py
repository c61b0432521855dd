"""The images by which to judge a fit."""

import os
from pathlib import Path

from astropy.io import fits

from crowdsource_core.io.outputs import RESIDUALS, written_output
from crowdsource_core.unwise.coadds.reading import Coadds, wcs_header
from crowdsource_core.unwise.tile import TileFit


def write_residuals(path: str | os.PathLike[str], coadds: Coadds, fitted: TileFit) -> None:
    """Write `MODEL_W1`, `SKY_W1`, `RESIDUAL_W1` and so on, in nanomaggies. The three add up to the coadd.

    Args:
        path: A .fits file.
        coadds, fitted: A tile, and its `fit_tile` with `keep_images`.

    Example:
        >>> coadds = read_coadds("coadds", "1497p015")
        >>> write_residuals("residuals.fits", coadds, fit_tile(coadds, keep_images=True))
        >>> fits.getdata("residuals.fits", "RESIDUAL_W1").shape
        (128, 128)
    """
    if fitted.model is None or fitted.sky is None:
        raise ValueError("residuals need a fit made with keep_images=True")
    planes = {"MODEL": fitted.model, "SKY": fitted.sky, "RESIDUAL": coadds.image - fitted.model - fitted.sky}
    header = fits.Header({**wcs_header(coadds.frame), "BUNIT": "nanomaggy", "MAGZP": 22.5})
    images = [
        fits.ImageHDU(pixels[index], header, name=f"{kind}_{band.upper()}")
        for index, band in enumerate(coadds.bands)
        for kind, pixels in planes.items()
    ]
    with written_output(Path(path), RESIDUALS) as partial:
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(partial)
