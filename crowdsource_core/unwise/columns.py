"""Every column of the catalog. This table defines the files and the docs."""

from collections.abc import Sequence
from typing import NamedTuple


class Column(NamedTuple):
    name: str
    type: str
    unit: str
    description: str


SHARED_COLUMNS = (
    Column("unwise_objid", "string", "", "Tile, bands and row number, as in 1497p015w1w2o0000123"),
    Column("coadd_id", "string", "", "Tile"),
    Column("ra", "float64", "deg", "Right ascension, in the frame of the coadd"),
    Column("dec", "float64", "deg", "Declination"),
    Column("x", "float64", "pix", "Column of the image, from 0"),
    Column("y", "float64", "pix", "Row of the image, from 0"),
    Column("primary", "bool", "", "The position is farther inside this tile than inside any other"),
    Column("passno", "int16", "", "Pass that found the source, from 0"),
    Column("dx_joint", "float32", "pix", "Error of x from all bands, for an isolated source"),
    Column("dy_joint", "float32", "pix", "Error of y from all bands, for an isolated source"),
    Column("dx_total", "float32", "pix", "Error of x from noise, neighbours, sky and confusion"),
    Column("dy_total", "float32", "pix", "Error of y from noise, neighbours, sky and confusion"),
    Column("rchi2_joint", "float32", "", "PSF-weighted chi-squared per pixel, over all bands"),
    Column("snr_joint", "float32", "", "flux / dflux in quadrature over the bands with positive flux"),
)
BAND_COLUMNS = (
    Column("flux", "float32", "nmgy", "PSF flux, Vega: the light in the central 19x19 pixels"),
    Column("dflux", "float32", "nmgy", "Error of the flux from pixel noise, for an isolated source"),
    Column("dflux_total", "float32", "nmgy", "Error of the flux from noise, neighbours, sky and confusion"),
    Column("dx", "float32", "pix", "Error of x from this band, for an isolated source"),
    Column("dy", "float32", "pix", "Error of y from this band, for an isolated source"),
    Column("qf", "float32", "", "Share of the PSF on pixels with weight"),
    Column("rchi2", "float32", "", "PSF-weighted chi-squared per pixel"),
    Column("fracflux", "float32", "", "PSF-weighted share of the light that is this source's"),
    Column("fluxlbs", "float32", "nmgy", "Flux fitted with a local constant sky, neighbours removed"),
    Column("dfluxlbs", "float32", "nmgy", "Error of fluxlbs"),
    Column("fluxiso", "float32", "nmgy", "Flux fitted with a free shift in this band, neighbours removed"),
    Column("xiso", "float32", "pix", "Shift in x of that fit"),
    Column("yiso", "float32", "pix", "Shift in y of that fit"),
    Column("fwhm", "float32", "pix", "FWHM of the PSF, from its effective area"),
    Column("spread_model", "float32", "", "SExtractor's measure of extent; 0 for a point"),
    Column("dspread_model", "float32", "", "Error of spread_model"),
    Column("sky", "float32", "nmgy/pix", "Sky at the source"),
    Column("nm", "int16", "", "Frames in the coadd at the source"),
    Column("flags_unwise", "int16", "", "Artifacts at the source"),
    Column("flags_info", "int16", "", "How the fit treated the place"),
)


def catalog_columns(bands: Sequence[str]) -> list[Column]:
    """The shared columns, then each band's, with names such as `flux_w1`."""
    return [*SHARED_COLUMNS] + [
        column._replace(name=f"{column.name}_{band}", description=f"{column.description} ({band.upper()})")
        for band in bands
        for column in BAND_COLUMNS
    ]
