"""The per-tile FITS files of the published unWISE Catalog."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from astropy.io import fits

from crowdsource_core.arrays import Array, Image
from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.catalog.columns import FOLLOWER_PASS
from crowdsource_core.errors import InputError
from crowdsource_core.io.headers import to_header

_JOINT_SCALARS = "x y passno dx_joint dy_joint rchi2_joint snr_joint".split()  # noqa: SIM905
_BY_BAND = """flux dx dy dflux qf rchi2 fracflux fluxlbs dfluxlbs fwhm spread_model dspread_model
    fluxiso xiso yiso sky""".split()  # noqa: SIM905
# Its x is the row, so every pair of names that refers to the axes changes places.
_AXES = {"x": "y", "dx": "dy", "dx_joint": "dy_joint", "xiso": "yiso", "dx_total": "dy_total"}
TRANSPOSED = _AXES | {y: x for x, y in _AXES.items()}
# Ours follow the published columns, so that a reader who counts columns finds those where they were.
_OWN_SCALARS, _OWN_BY_BAND = (
    ("dx_total", "dy_total", "extended"),
    ("dflux_total", "flux_model", "dflux_model"),
)
_NOT_MERGED = "fluxiso", "xiso", "yiso"


def file_name(tile: str, bands: Sequence[str], kind: str) -> str:
    """The name of a tile's file in the published layout, such as 1497p015.12.cat.fits."""
    return f"{tile}.{''.join(band[1:] for band in sorted(bands))}.{kind}.fits"


def id_suffix(epoch: int | None, release: str | None) -> str:
    if release is not None and not re.fullmatch(r"[A-Za-z0-9]{1,16}", release):
        raise InputError(f"the release {release!r} must be up to 16 letters and digits, such as 02")
    return ("" if epoch is None else f"e{epoch:03d}") + ("" if release is None else f"r{release}")


def as_if_only(table: pa.Table, bands: Sequence[str]) -> pa.Table:
    """A tile's table without the sources and the S/N that its other bands add."""
    table = table.filter(table["passno"].to_numpy() != FOLLOWER_PASS)
    snr = [table[f"flux_{band}"].to_numpy().clip(0) / table[f"dflux_{band}"].to_numpy() for band in bands]
    place = table.column_names.index("snr_joint")
    return table.set_column(place, table.field(place), pa.array(np.sqrt(np.nansum(np.square(snr), axis=0))))


def catalog_file(table: pa.Table, bands: Sequence[str], header: str, suffix: str = "") -> fits.HDUList:
    """The file of one band, or the joint file of several. `header` holds the cards of the coadd."""
    bands = sorted(bands)
    is_joint = len(bands) > 1

    def shared(*names: str) -> dict[str, Array]:
        return {name: table[TRANSPOSED.get(name, name)].to_numpy() for name in names}

    def by_band(*names: str) -> dict[str, Array]:
        found = {n: [table[f"{TRANSPOSED.get(n, n)}_{band}"].to_numpy() for band in bands] for n in names}
        return {name: np.stack(each, 1) if is_joint else each[0] for name, each in found.items()}

    columns = {
        **shared(*(_JOINT_SCALARS if is_joint else ["x", "y"])),
        **by_band(*_BY_BAND),
        **shared("ra", "dec"),
        "coadd_id": table["coadd_id"].to_numpy().astype("S8"),
        "band": np.full(len(table), -1 if is_joint else int(bands[0][1:]), np.int16),
        "unwise_detid": _ids(table, bands, suffix),
        **by_band("nm"),
        "primary": table["primary"].to_numpy().astype(np.int16),
        **by_band("flags_unwise", "flags_info", *_OWN_BY_BAND),
        **shared(*_OWN_SCALARS),
    }
    return _table_file(columns, header)


def band_merged_file(table: pa.Table, bands: Sequence[str], header: str, suffix: str = "") -> fits.HDUList:
    """A tile in the published band-merged layout. A band that was not fitted has zeros, as if unseen."""

    def in_band(band: str) -> dict[str, Array]:
        def of(name: str) -> Array:
            return table[TRANSPOSED.get(name, name)].to_numpy()

        def own(name: str) -> Array:
            return table[f"{TRANSPOSED.get(name, name)}_{band}"].to_numpy()

        return {
            **{name: of(name) for name in ("x", "y")},
            **{name: own(name) for name in _BY_BAND if name not in _NOT_MERGED},
            **{f"{name}12": of(name) for name in ("ra", "dec")},
            "unwise_detid": _ids(table, [band], suffix),
            "nm": own("nm").astype(np.int32),
            "primary12": of("primary").astype(np.int16),
            **{name: own(name).astype(np.int32) for name in ("flags_unwise", "flags_info")},
            **{name: own(name) for name in _OWN_BY_BAND},
        }

    fitted = {band: in_band(band) for band in bands}
    blank = {name: np.zeros_like(values) for name, values in fitted[bands[0]].items()}
    columns = {name: np.stack([fitted.get(band, blank)[name] for band in DEFAULT_BANDS], 1) for name in blank}
    columns |= {
        "ra": table["ra"].to_numpy(),
        "dec": table["dec"].to_numpy(),
        "coadd_id": table["coadd_id"].to_numpy().astype("S8"),
        "primary": table["primary"].to_numpy().astype(np.int16),
        "unwise_objid": _ids(table, sorted(bands), suffix),
    }
    columns |= {name: columns.pop(name) for name in _OWN_BY_BAND}
    columns |= {name: table[TRANSPOSED.get(name, name)].to_numpy() for name in _OWN_SCALARS}
    return _table_file(columns, header)


def _ids(table: pa.Table, bands: Sequence[str], suffix: str) -> Array:
    ids = [f"{name[:8]}{''.join(bands)}{name[-8:]}{suffix}" for name in table["unwise_objid"].to_pylist()]
    return np.array(ids, f"S{16 + 2 * len(bands) + len(suffix)}")


def _table_file(columns: dict[str, Array], header: str) -> fits.HDUList:
    layout = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), layout), name="CATALOG")
    return fits.HDUList([fits.PrimaryHDU(header=to_header(header)), hdu])


def model_file(model: Image, sky: Image, header: str) -> fits.HDUList:
    """A tile's model as a FITS file. MODEL includes the sky, as in the published code's DECaPS files."""
    planes = {"MODEL": model + sky, "SKY": sky}
    images = [
        fits.ImageHDU(pixels, to_header(header, BUNIT="nanomaggy"), name) for name, pixels in planes.items()
    ]
    return fits.HDUList([fits.PrimaryHDU(header=to_header(header)), *images])


def psf_file(stamps: Image, centres: Array, wcs: Sequence[str]) -> fits.HDUList:
    """An image for each subregion, whose WCS puts the stamp's centre where it was measured."""
    images = []
    for number, (stamp, (x, y), cards) in enumerate(zip(stamps, centres, wcs, strict=True), 1):
        images.append(fits.ImageHDU(stamp, to_header(cards, XCENTRE=x, YCENTRE=y), "PSF", ver=number))
    return fits.HDUList([fits.PrimaryHDU(), *images])
