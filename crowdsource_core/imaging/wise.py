"""Cutouts of unWISE, from its own service or the Legacy Surveys', and what is known of them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.io.fits import Header

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputWarning
from crowdsource_core.io.headers import magnitude_system
from crowdsource_core.unwise.grid.frame import FULL_TILE_CRPIX, PIXEL_ARCSEC, TileFrame
from crowdsource_core.unwise.grid.tiles import primary_tile, tile_frame
from crowdsource_core.unwise.psf.coadd import coadd_psf

from .pixels.layers import Layer
from .pixels.noise import KnownNoise
from .pixels.reading import Band
from .pixels.zero_points import NANOMAGGY, ZeroPoint
from .psf.given import GivenPsf

_PSF_RADIUS = 162
_FINE_SHARE = 0.55  # second differences over the sigma of invvar, in real coadds; white noise has 1


class WiseBand(NamedTuple):
    name: str
    frame: TileFrame

    def calibrated(self, band: Band) -> Band:
        """The band with its fluxes in Vega nanomaggies, as a tile's are, and without its saturated pixels."""
        stated = band.zero_point or ZeroPoint(NANOMAGGY, "unWISE", magnitude_system(band.header))
        magnitude = stated.magnitude - BANDS[self.name].ab_minus_vega * (stated.system == "AB")
        vega = ZeroPoint(magnitude, stated.origin, "Vega", converts=True)
        pixels = np.where(
            band.pixels * (band.scale * vega.nanomaggies) > BANDS[self.name].saturation, np.nan, band.pixels
        )
        return replace(band, pixels=pixels, zero_point=vega)

    def noise(self, unit: float) -> KnownNoise:
        """The band's noise, for pixels in this many nanomaggies."""
        return KnownNoise(
            BANDS[self.name].noise_floor / unit, BANDS[self.name].shot_noise ** 2 / unit, _FINE_SHARE
        )

    def psf(self) -> GivenPsf:
        """The band's PSF, on the scale of the survey's fluxes."""
        rows, columns = self.frame.shape
        stamp = coadd_psf(
            self.name, self.frame, columns / 2, rows / 2, min(_PSF_RADIUS, max(rows, columns) + 16)
        )
        total = float(stamp.sum())
        return GivenPsf(f"of unWISE {self.name.upper()}", stamp[None] / total, 1, light=total)


def recognise(
    layers: Sequence[Layer], bands: Sequence[Band], names: Sequence[str] | None
) -> list[WiseBand | None]:
    """The unWISE band of each image, or None. The user's `names` count where they are those of WISE."""
    found: list[WiseBand | None] = []
    for layer, band, name in zip(layers, bands, names or [""] * len(bands), strict=True):
        frame, stated = _frame(band, band.header), _stated_band(layer, band.header)
        name = name if name in BANDS else stated
        if frame and not name and not names:
            advice = f"name it with --bands {' or --bands '.join(BANDS)}, for the PSF and the noise of WISE"
            warnings.warn(f"{band.name}: an unWISE cutout of no stated band; {advice}", InputWarning, 3)
        found.append(WiseBand(name, frame) if frame and name in BANDS else None)
    return found


def _frame(band: Band, header: Header) -> TileFrame | None:
    """The grid of an image that has the survey's own pixels and unit, and lies on a tile or says so."""
    is_converted = band.zero_point is not None and band.zero_point.magnitude != NANOMAGGY
    if not band.astrometry or is_converted or "BMAJ" in header:  # a beam means that it was smoothed
        return None
    wcs, north_up = band.astrometry.wcs, np.diag([-PIXEL_ARCSEC, PIXEL_ARCSEC])
    if (
        list(wcs.wcs.ctype) != ["RA---TAN", "DEC--TAN"]
        or abs(3600 * wcs.pixel_scale_matrix - north_up).max() > 0.03
    ):
        return None
    (ra, dec), (rows, columns) = wcs.wcs.crval, band.pixels.shape
    tile = tile_frame(str(primary_tile([ra], [dec])[0]))
    says_so = "WISE" in f"{header.get('TELESCOP')} {header.get('SURVEY')}".upper()
    if not says_so and max(abs(ra - tile.ra), abs(dec - tile.dec)) > 1e-4:
        return None
    return TileFrame(tile.tile, ra, dec, (rows, columns), *(FULL_TILE_CRPIX - wcs.wcs.crpix))


def _stated_band(layer: Layer, header: Header) -> str:
    """The band that a header or a file's name gives. The service's cutouts have it only in their names."""
    cards = [f"BAND{layer.plane}"] if layer.is_of_cube else ["FILTER", "BAND", "BAND0"]
    for card in cards:
        if found := re.fullmatch(r"w?([1-4])(\.0)?", str(header.get(card)).strip().lower()):
            return f"w{found[1]}"
    found = re.search(r"unwise-\d{4}[pm]\d{3}-(w\d)-img", layer.path.name)
    return found[1] if found else ""
