"""The outcome of fitting a user's images, and the files that show it."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.table import QTable

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.io.headers import to_cards, to_header
from crowdsource_core.io.outputs import RESIDUALS, written_output

from .field import Field
from .psf.bands import BandPsf, stamps_of
from .sequence import GroupFit


@dataclass(frozen=True)
class ImageFit:
    """The catalog of `fit_images`, and its images, each on its own pixels and in its own units.

    Images of one shape are an array of (images, rows, columns), and any others a list.
    """

    table: pa.Table
    bands: tuple[str, ...]
    """That of each image."""
    data: Any
    model: Any
    """The light of the sources, without the sky."""
    sky: Any
    used: Any
    """The pixels that had weight: not missing, saturated, hot or cold."""
    psf: Image
    """Each image's, before each subregion refined it, on the pixels as they were binned."""
    headers: tuple[str, ...]

    @classmethod
    def of(cls, table: pa.Table, whole: Field, fits: Sequence[GroupFit]) -> "ImageFit":
        planes, psfs = dict[int, Any](), dict[int, BandPsf]()
        for group, result, _ in fits:
            assert result.model is not None and result.sky is not None and result.defects is not None
            field, bands = group.field, group.field.bands
            data = field.in_file_units(
                [each.pixels for each in bands], [each.scale for each in bands], has_sky=True
            )
            used = field.restored_masks(
                (group.learnt.observation.weight > 0) & ~result.defects
            ) & np.isfinite(data)
            images = data, field.restored(result.model), field.restored(result.sky, has_sky=True), used
            planes |= dict(zip(group.images, zip(*images, strict=True), strict=True))
            psfs |= dict(zip(group.images, group.learnt.psfs, strict=True))
        data, model, sky, used = map(_stacked, zip(*(planes[i] for i in sorted(planes)), strict=True))
        headers = tuple(to_cards(band.header) for band in whole.bands)
        return cls(
            table,
            tuple(whole.names),
            data,
            model,
            sky,
            used,
            stamps_of([psfs[i] for i in sorted(psfs)]),
            headers,
        )

    @property
    def catalog(self) -> QTable:
        """The table with its units, and with magnitudes wherever there is a zero point."""
        return QTable(to_astropy(self.table), copy=False)

    @property
    def residual(self) -> Any:
        return _stacked([a - b - c for a, b, c in zip(self.data, self.model, self.sky, strict=True)])

    def write_images(self, path: str | os.PathLike[str]) -> None:
        """Write `MODEL_B1`, `SKY_B1`, `RESIDUAL_B1`, `USED_B1`, `PSF_B1` and so on, with the WCS.

        The exposures of a band have the EXTVER 1, 2 and so on.
        """
        from astropy.io import fits

        planes = {
            "MODEL": self.model,
            "SKY": self.sky,
            "RESIDUAL": self.residual,
            "USED": [each.view("u1") for each in self.used],
        }
        hdus = fits.HDUList([fits.PrimaryHDU()])
        count = Counter[str]()
        for i, band in enumerate(self.bands):
            count[band] += 1
            version = count[band] if self.bands.count(band) > 1 else None
            for kind, pixels in planes.items():
                hdus.append(
                    fits.ImageHDU(
                        pixels[i], to_header(self.headers[i]), f"{kind}_{band.upper()}", ver=version
                    )
                )
            hdus.append(fits.ImageHDU(self.psf[i], name=f"PSF_{band.upper()}", ver=version))
        with written_output(Path(path), RESIDUALS) as partial:
            hdus.writeto(partial, output_verify="ignore")

    def write_picture(self, path: str | os.PathLike[str]) -> None:
        """Draw data, model and residual, as a .png, .pdf or .svg. Of a large image it shows the middle."""
        from .pictures import write_picture

        write_picture(path, self.bands, self.data, self.model, self.sky, self.used)


def _stacked(images: Sequence[Array]) -> Any:
    return np.array(images) if len({each.shape for each in images}) == 1 else list(images)
