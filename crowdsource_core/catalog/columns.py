"""Every column of the catalog. This table defines the files and the docs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

FLUX_RADIUS = 9
"""The survey defines a flux as the light within this many pixels along each axis: the central 19×19."""
ID_DIGITS = 7
FOLLOWER_PASS = -1
"""The `passno` of a source that only a follower, such as W3, shows."""


class Column(NamedTuple):
    name: str
    type: str
    unit: str
    description: str

    @property
    def notes(self) -> dict[str, str]:
        return {"unit": self.unit, "description": self.description}


SHARED_COLUMNS = (
    Column(
        "unwise_objid", "string", "", "Tile, bands and a number that a run keeps, as in 1497p015w1w2o0000123"
    ),
    Column("coadd_id", "string", "", "Tile"),
    Column("ra", "float64", "deg", "Right ascension, in the frame of the coadd or of --reference"),
    Column("dec", "float64", "deg", "Declination"),
    Column("x", "float64", "pix", "Column of the image, from 0"),
    Column("y", "float64", "pix", "Row of the image, from 0"),
    Column("primary", "bool", "", "The position is farther inside this tile than inside any other"),
    Column("passno", "int16", "", "Pass that found the source, from 0; -1 if only W3 or W4 shows it"),
    Column("dx_joint", "float32", "pix", "Error of x from all bands, for an isolated source"),
    Column("dy_joint", "float32", "pix", "Error of y from all bands, for an isolated source"),
    Column("dx_total", "float32", "pix", "Error of x from noise, neighbours, sky, PSF and a coadd's WCS"),
    Column("dy_total", "float32", "pix", "Error of y from noise, neighbours, sky, PSF and a coadd's WCS"),
    Column("rchi2_joint", "float32", "", "PSF-weighted chi-squared per pixel, over all bands"),
    Column("snr_joint", "float32", "", "flux / dflux in quadrature over the bands with positive flux"),
    Column("extended", "bool", "", "The source is fitted as a galaxy"),
    Column("p_extended", "float32", "", "The chance that the source is a galaxy, however it is fitted"),
    Column("radius", "float32", "arcsec", "Half-light radius along the major axis; 0 for a point"),
    Column("axis_ratio", "float32", "", "Minor axis over major axis; 1 for a point"),
    Column("position_angle", "float32", "deg", "Of the major axis, east of north; 0 for a point"),
    Column(
        "spergel_index", "float32", "", "Profile: 0.5 is exponential, -0.6 near de Vaucouleurs; 0 for a point"
    ),
)
BAND_COLUMNS = (
    Column("flux", "float32", "nmgy", "PSF flux, Vega: the light in 19x19 pixels; in W3 and W4, all"),
    Column("dflux", "float32", "nmgy", "Error of the flux from pixel noise, for an isolated source"),
    Column("dflux_total", "float32", "nmgy", "Error of the flux from noise, neighbours, sky and confusion"),
    Column("flux_model", "float32", "nmgy", "Whole flux of a galaxy, on the scale of flux; flux for a point"),
    Column(
        "dflux_model",
        "float32",
        "nmgy",
        "Total error of flux_model, with that of the profile or an unseen size",
    ),
    Column("bulge_fraction", "float32", "", "Share of flux_model in a large galaxy's bulge; else NaN"),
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
    Column("nm", "int32", "", "Frames in the coadd at the source"),
    Column("flags_unwise", "int16", "", "Artifacts at the source"),
    Column("flags_info", "int16", "", "How the fit treated the place"),
)
IMAGE_COLUMNS = (
    Column("id", "int64", "", "Row number"),
    Column("ra", "float64", "deg", "Right ascension, ICRS; only if an image has a celestial WCS"),
    Column("dec", "float64", "deg", "Declination, ICRS"),
    Column("flux", "float32", "nmgy", "PSF flux: all the light in the stamp; without MAGZP, in image units"),
    Column("radius", "float32", "pix", "Half-light radius along the major axis; 0 for a point"),
    Column("position_angle", "float32", "deg", "Of the major axis, from +y towards -x; 0 for a point"),
)
"""Where `crowdsource fit` differs from a tile."""
SKY_SHAPE = (
    Column("radius_arcsec", "float32", "arcsec", "The radius on the sky; only with a WCS"),
    Column("position_angle_north", "float32", "deg", "Of the major axis, east of north; only with a WCS"),
)
APERTURE_COLUMNS = (
    Column("flux_aperture", "float32", "nmgy", "For each radius, the light in a circle, neighbours removed"),
    Column("dflux_aperture", "float32", "nmgy", "Its error, for each radius"),
)
FLUXES = frozenset(each.name for each in (*BAND_COLUMNS, *APERTURE_COLUMNS) if each.unit.startswith("nmgy"))
FORCED_COLUMNS = (
    Column("row", "int64", "", "Row of the table of positions, from 0"),
    Column("id", "string", "", "From that table, if it has a column such as id, name or source_id"),
    Column("epoch", "int16", "", "Epoch of the time-resolved coadds; -1 for full depth"),
    Column("mjd", "float64", "d", "Mean of the bands' MJDs"),
)
FORCED_BAND_COLUMNS = (
    Column("mjd", "float64", "d", "Midway between the first and the last frame of the coadd"),
    Column("mjdmin", "float64", "d", "First frame of the coadd"),
    Column("mjdmax", "float64", "d", "Last frame of the coadd"),
)
EPOCH_ERROR = Column(
    "dflux_epoch", "float32", "nmgy", "With --epochs: dflux_total without what all epochs share"
)
REF_MJD = Column("ref_mjd", "float64", "d", "Date of ra and dec; also at full depth, with --reference")
MOTION_COLUMNS = (
    REF_MJD,
    Column("pmra", "float32", "mas/yr", "Proper motion in RA, times cos Dec; relative without --reference"),
    Column("pmdec", "float32", "mas/yr", "Proper motion in Dec"),
    Column("parallax", "float32", "mas", "Parallax, which ra and dec do not have in them"),
    Column("dpmra", "float32", "mas/yr", "Error of pmra"),
    Column("dpmdec", "float32", "mas/yr", "Error of pmdec"),
    Column("dparallax", "float32", "mas", "Error of parallax, with that of the scan direction"),
    Column(
        "rchi2_motion", "float32", "", "Chi-squared of the positions about the track, per degree of freedom"
    ),
    Column("variable", "bool", "", "The light curve is not constant, by 4.5 sigma; or transient"),
    Column("transient", "bool", "", "Seen in a few epochs only, and then well above the confusion"),
)
MOTION_BAND_COLUMNS = (
    Column(
        "rchi2_curve", "float32", "", "Chi-squared of the light curve about its mean, per degree of freedom"
    ),
)
LIGHT_CURVE = Column("lightcurve", "nested", "", "The source in each epoch")
CURVE_COLUMNS = (
    Column("epoch", "int16", "", "Epoch of the time-resolved coadds"),
    Column("mjd", "float64", "d", "Midway between its first and its last frame"),
)
CURVE_PLACE_COLUMNS = (
    Column("dra", "float32", "mas", "The place measured in the epoch, east of ra; NaN if it has none"),
    Column("ddec", "float32", "mas", "The same, north of dec"),
    Column("dra_error", "float32", "mas", "Error of dra"),
    Column("ddec_error", "float32", "mas", "Error of ddec"),
)
CURVE_BAND_COLUMNS = (
    Column("flux", "float32", "nmgy", "PSF flux in the epoch; NaN if it has none"),
    Column("dflux", "float32", "nmgy", "Its error, without what all epochs share, such as confusion"),
)
ORDINARY_COLOUR = Column("ordinary_colour", "bool", "", "It has the colour of a real source nearby")
ROW_PREFIX = "row_"
"""Of the columns that an artificial source has from the row that found it."""
ARTIFICIAL_BAND_COLUMNS = (
    Column("flux", "float32", "nmgy", "Whole flux of the artificial source"),
    Column("masked", "bool", "", "It lies on an artifact, or on a pixel with no weight"),
    Column("found", "bool", "", "A row within 2 arcsec and a factor of 3 in flux stands for it"),
    Column("flux_found", "float32", "nmgy", "That row's flux_model; else NaN"),
)
RANDOM_BAND_COLUMNS = (
    Column("flags_unwise", "int16", "", "Artifacts at the place"),
    Column("flags_info", "int16", "", "The bits that any row at the place would have"),
    Column("nm", "int32", "", "Frames in the coadd at the place"),
    Column(
        "mag_limit", "float32", "mag", "Vega magnitude of five total errors of a lone point; NaN without data"
    ),
    Column("sky", "float32", "nmgy/pix", "Sky at the place"),
    Column("glare", "float32", "nmgy/pix", "Light of bright stars and large galaxies at the place"),
)
GALAXY_SHAPE = "radius", "axis_ratio", "position_angle", "spergel_index"
_ONLY_IN_TILES = {"unwise_objid", "coadd_id", "ra", "dec", "primary", "nm", "flags_unwise"}
_NOT_FORCED = {"unwise_objid", "passno", "dx_joint", "dy_joint", "dx_total", "dy_total", "dx", "dy"}


def catalog_columns(bands: Sequence[str]) -> list[Column]:
    """The shared columns, then each band's, with names such as `flux_w1`."""
    return [*SHARED_COLUMNS, *_of_bands(BAND_COLUMNS, bands)]


def motion_columns(bands: Sequence[str]) -> list[Column]:
    """What a fit over epochs adds, besides the light curves."""
    return [*MOTION_COLUMNS, *_of_bands(MOTION_BAND_COLUMNS, bands)]


def curve_columns(bands: Sequence[str]) -> list[Column]:
    return [*CURVE_COLUMNS, *_of_bands(CURVE_BAND_COLUMNS, bands), *CURVE_PLACE_COLUMNS]


def artificial_columns(bands: Sequence[str]) -> list[Column]:
    shared = _only(SHARED_COLUMNS, "ra", "dec", "x", "y", "primary", *GALAXY_SHAPE)
    return [*shared, ORDINARY_COLOUR, *_of_bands(ARTIFICIAL_BAND_COLUMNS, bands)]


def random_columns(bands: Sequence[str]) -> list[Column]:
    return [*_only(SHARED_COLUMNS, "coadd_id", "ra", "dec"), *_of_bands(RANDOM_BAND_COLUMNS, bands)]


def image_columns(
    flux_units: Mapping[str, str], *, has_sky: bool, has_apertures: bool = False
) -> list[Column]:
    """The columns of `crowdsource fit`, for bands with these units of flux."""
    number, ra, dec, flux, *in_pixels = IMAGE_COLUMNS
    own = {column.name: column for column in in_pixels}
    shared = [own.get(column.name, column) for column in _without(SHARED_COLUMNS, _ONLY_IN_TILES)]
    columns = [number, *([ra, dec] if has_sky else []), *shared, *SKY_SHAPE * has_sky]
    for band, unit in flux_units.items():
        for column in (flux, *_without(BAND_COLUMNS[1:], _ONLY_IN_TILES), *APERTURE_COLUMNS * has_apertures):
            is_converted = unit == "nmgy" or not column.unit.startswith("nmgy")
            columns.append(_of_band(column if is_converted else column._replace(unit=unit), band))
    return columns


def forced_columns(bands: Sequence[str], *, has_ids: bool, has_epochs: bool = False) -> list[Column]:
    of_each = [*FORCED_BAND_COLUMNS, *_without(BAND_COLUMNS, _NOT_FORCED), *[EPOCH_ERROR] * has_epochs]
    shared = [*_without(FORCED_COLUMNS, set() if has_ids else {"id"}), *_without(SHARED_COLUMNS, _NOT_FORCED)]
    return [*shared, *_of_bands(of_each, bands)]


def _only(columns: Sequence[Column], *names: str) -> list[Column]:
    return [column for column in columns if column.name in names]


def _without(columns: Sequence[Column], names: set[str]) -> list[Column]:
    return [column for column in columns if column.name not in names]


def _of_bands(columns: Sequence[Column], bands: Sequence[str]) -> list[Column]:
    return [_of_band(column, band) for band in bands for column in columns]


def _of_band(column: Column, band: str) -> Column:
    return column._replace(name=f"{column.name}_{band}", description=f"{column.description} ({band.upper()})")
