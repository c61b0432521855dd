"""The outcome of fitting a user's images, and the files that show it."""

import os
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from crowdsource_core.arrays import Array, Image
from crowdsource_core.io.headers import to_header
from crowdsource_core.io.outputs import RESIDUALS, written_output


@dataclass(frozen=True)
class ImageFit:
    """The catalog of `fit_files`, and its images as (bands, rows, columns), in the units of the files."""

    table: pa.Table
    bands: tuple[str, ...]
    data: Image
    model: Image
    """The light of the sources, without the sky."""
    sky: Image
    used: Array
    """The pixels that had weight: not missing, saturated, hot or cold."""
    psf: Image
    """Each band's, before each subregion refined it, on the pixels as they were binned."""
    headers: tuple[str, ...]

    @property
    def residual(self) -> Image:
        return self.data - self.model - self.sky

    def write_images(self, path: str | os.PathLike[str]) -> None:
        """Write `MODEL_B1`, `SKY_B1`, `RESIDUAL_B1`, `USED_B1`, `PSF_B1` and so on, with the WCS."""
        from astropy.io import fits

        planes = {
            "MODEL": self.model,
            "SKY": self.sky,
            "RESIDUAL": self.residual,
            "USED": self.used.view("u1"),
        }
        hdus = fits.HDUList([fits.PrimaryHDU()])
        for i, band in enumerate(self.bands):
            for kind, pixels in planes.items():
                hdus.append(fits.ImageHDU(pixels[i], to_header(self.headers[i]), f"{kind}_{band.upper()}"))
            hdus.append(fits.ImageHDU(self.psf[i], name=f"PSF_{band.upper()}"))
        with written_output(Path(path), RESIDUALS) as partial:
            hdus.writeto(partial, output_verify="ignore")

    def write_picture(self, path: str | os.PathLike[str]) -> None:
        """Draw data, model and residual, as a .png, .pdf or .svg. Of a large image it shows the middle."""
        from .pictures import write_picture

        write_picture(path, self.bands, self.data, self.model, self.sky, self.used)
