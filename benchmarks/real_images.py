"""Real images with no options: the figures and the pictures of docs/images.md."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io.fits import getheader
from astropy.stats import mad_std
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage
from scipy.spatial import KDTree

import flows
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.imaging import ImageFit, fit_files
from crowdsource_core.imaging.pictures import fit_picture
from crowdsource_core.unwise import fit_tile, force_tile, read_coadds

GLIMPSE_MILLIJANSKY = 1e9 * np.radians(1.2 / 3600) ** 2  # of one MJy/sr in a pixel
M2_CENTRE, M2_CORE = (212, 925), 150  # pixels
M2_SCORED, M2_FAINTEST = ((315, 405), (635, 725)), 22.317
SHARED_OPTIONS: dict[str, Any] = {}
Shown = tuple[np.ndarray, np.ndarray]
"""The model with the sky, and the residual, of a part of one band."""


def main() -> None:
    checks = {
        check.__name__: check
        for check in (glimpse, neowise, wise_frame, allwise, twomass, stripe82, m2, ngc3683, m31, agc14)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that CROWDSOURCE_TEST_DATA names")
    parser.add_argument("--only", nargs="+", choices=checks, default=checks)
    parser.add_argument("--pictures", type=Path, help="a folder for the data, model and residual of each")
    parser.add_argument("--preset", default="default", help="of the images that are no tile")
    args = parser.parse_args()
    SHARED_OPTIONS["settings"] = FitSettings.preset(args.preset)
    for name in args.only:
        model, residual = checks[name](args.data)
        if args.pictures:
            args.pictures.mkdir(parents=True, exist_ok=True)
            noise = mad_std(residual, ignore_nan=True)
            model = model - np.quantile(model, 0.1)
            fit_picture(model[None] / noise, residual[None] / noise, [""]).savefig(
                args.pictures / f"{name}.png", dpi=90
            )


def fit(*images: Path, **options: Any) -> tuple[ImageFit, Table, SkyCoord]:
    started = time.process_time()
    options.setdefault("bands", [f"b{number}" for number, _ in enumerate(images, 1)])
    fitted = fit_files(images, **options, **SHARED_OPTIONS)
    table = to_astropy(fitted.table)
    counts = f"{len(table):,} rows, {table['extended'].sum()} extended"
    print(f"{images[0].name}: {counts}, in {time.process_time() - started:.1f} CPU s")
    return fitted, table, SkyCoord(table["ra"], table["dec"])


def shown(fitted: ImageFit, x: int, y: int, side: int = 120) -> Shown:
    box = np.s_[0, y : y + side, x : x + side]
    return fitted.model[box] + fitted.sky[box], np.where(fitted.used[box], fitted.residual[box], np.nan)


def pixels(table: Table) -> np.ndarray:
    return np.column_stack([table["x"], table["y"]])


def describe(errors: np.ndarray) -> str:
    """The doubt of the scatter is that of so few stars, by the bootstrap."""
    doubt = mad_std(np.random.default_rng(0).choice(errors, (500, len(errors))), axis=1).std()
    return f"scatter {mad_std(errors):.3f} ± {doubt:.3f}, offset {np.median(errors):+.3f} mag"


def glimpse(data: Path) -> Shown:
    folder = data / "glimpse"
    fitted, table, places = fit(folder / "spitzer_example_image.fits")
    stars = Table.read(folder / "spitzer_example_catalog.xml")
    rows, apart, _ = SkyCoord(stars["l"], stars["b"], frame="galactic").match_to_catalog_sky(places)
    error = -2.5 * np.log10(table["flux_b1"].value[rows] * GLIMPSE_MILLIJANSKY / np.asarray(stars["f4_5"]))
    print(f"  {np.sum(apart.arcsec < 1.2)} found; {describe(error)}")
    # Plain sums of the pixels owe nothing to our PSF. IRAC's calibration is that of a circle of 10 pixels.
    down, across = np.mgrid[-20:21, -20:21]
    distance, padded = np.hypot(down, across), np.pad(fitted.data[0], 20, constant_values=np.nan)
    boxes = [padded[y : y + 41, x : x + 41] for x, y in pixels(table[rows]).round().astype(int)]
    listed = np.asarray(stars["f4_5"]) / GLIMPSE_MILLIJANSKY
    brightest = np.argsort(-listed)[:40]
    for radius in (3, 5, 10):
        sums = [
            (box - np.nanmedian(box[(distance > 12) & (distance < 20)]))[distance <= radius].sum()
            for box in boxes
        ]
        shares = (np.nanmedian((sums / flux)[brightest]) for flux in (listed, table["flux_b1"].value[rows]))
        print(
            "  within {} px, the 40 brightest have {:.3f} of its flux and {:.3f} of ours".format(
                radius, *shares
            )
        )
    return shown(fitted, 130, 300)


def neowise(data: Path) -> Shown:
    folder = data / "neowise_frames"
    (fitted, first, here), (_, second, there) = map(fit, sorted(folder.glob("*.fits")))
    rows, apart, _ = here.match_to_catalog_sky(there)
    bright = (apart.arcsec < 2) & (first["mag_b1"] > 9) & (first["mag_b1"] < 12)
    error = (first["mag_b1"] - second["mag_b1"][rows]).value[bright]
    print(f"  {np.sum(apart.arcsec < 2)} match; {describe(error)}; {np.median(apart.arcsec[bright]):.3f}″")
    return shown(fitted, 200, 600, 240)


def wise_frame(data: Path) -> Shown:
    """One W1 exposure against the WISE pipeline's own list of its sources."""
    stem = data / "wise_frames/01221b142"
    image, errors = (Path(f"{stem}-w1-{kind}-1b.fits.gz") for kind in ("int", "unc"))
    fitted, table, places = fit(image, sigma=errors)
    listed = Table.read(f"{stem}-fflag-1b.tbl", format="ipac")
    listed = listed[(listed["w1mpro"].filled(99) > 8.5) & (listed["w1mpro"].filled(99) < 13)]
    rows, apart, _ = SkyCoord(listed["ra"], listed["dec"]).match_to_catalog_sky(places)
    found, flux = apart.arcsec < 2, next(name for name in table.colnames if name.startswith("flux_"))
    difference = to_magnitude(table[flux][rows[found]]) - listed["w1mpro"].value[found]
    print(f"  {found.sum()} of {len(listed)} stars of 8.5 to 13 mag; {describe(np.asarray(difference))}")
    return shown(fitted, 300, 300, 400)


def allwise(data: Path) -> Shown:
    folder = data / "allwise_ngc309"
    images, errors = (sorted(folder.glob(f"w?-{kind}.fits")) for kind in ("int", "unc"))
    fitted, table, _ = fit(*images, sigma=errors, bands=["w1", "w2"])
    stars = table[(table["mag_w1"] < 13) & (table["spread_model_w1"] < 0.003) & flows.is_clean(table)]
    print(f"  {len(stars)} stars; median W1 - W2 {np.median(stars['mag_w1'] - stars['mag_w2']):+.3f}")
    return shown(fitted, 200, 150, 320)


def twomass(data: Path) -> Shown:
    """The brightest row at each peak of one scan, against the same in the other; and likewise an aperture."""
    paths = sorted((data / "twomass_m17").glob("*.fits.gz"))
    fits, tables, _ = zip(*map(fit, paths), strict=True)
    with warnings.catch_warnings(action="ignore"):  # about old keywords
        grids = [WCS(getheader(path)) for path in paths]
    image = np.nan_to_num(fits[0].data[0])
    y, x = np.nonzero((image == ndimage.maximum_filter(image, 9)) & (image - fits[0].sky[0] > 30))
    places = [
        np.column_stack([x, y]),
        np.column_stack(grids[1].world_to_pixel(grids[0].pixel_to_world(x, y))),
    ]
    summed, fitted = np.full((2, 2, len(x)), np.nan)
    down, across = np.mgrid[-10:11, -10:11]
    for scan, (result, table, path) in enumerate(zip(fits, tables, paths, strict=True)):
        padded, zero_point = np.pad(result.data[0], 10, constant_values=np.nan), getheader(path)["MAGZP"]
        for star, rows in enumerate(KDTree(pixels(table)).query_ball_point(places[scan], 2)):
            (column, row), (x, y) = places[scan][star].round().astype(int), places[scan][star]
            if (
                rows
                and min(row, column) >= 0
                and (box := padded[row : row + 21, column : column + 21]).shape == (21, 21)
            ):
                distance = np.hypot(column + across - x, row + down - y)
                light = (box - np.median(box[(distance > 6) & (distance < 10)])) * (3.5 - distance).clip(0, 1)
                summed[scan, star] = to_magnitude(light.sum()) - 22.5 + zero_point
                fitted[scan, star] = np.nanmin(table["mag_b1"].value[rows])
    stars = abs(summed.mean(0) - 12) < 1
    print(f"  {stars.sum()} stars of K 11 to 13; {describe(np.subtract(*fitted[:, stars]))}")
    print(f"  in a 3 px aperture: {describe(np.subtract(*summed[:, stars]))}")
    return shown(fits[0], 0, 200, 200)


def stripe82(data: Path) -> Shown:
    fitted, table, _ = fit(data / "sdss/frame-r-000094-1-0012.fits.bz2")
    sdss = Table.read(data / "sdss/stripe82_photoobj.csv")
    apart, rows = KDTree(pixels(table)).query(pixels(sdss))
    for name, star, column in (("galaxies", 0, "cmodel_mag"), ("stars", 1, "psf_mag")):
        chosen = (sdss["star"] == star) & (sdss["saturated"] == 0) & (abs(sdss[column] - 17.5) < 2.5)
        found = table[rows[chosen & (apart < 3)]]
        error = to_magnitude(found["flux_model_b1"]) - sdss[column][chosen & (apart < 3)]
        share = found["extended"].sum() / chosen.sum()
        print(
            f"  {len(found)} of {chosen.sum()} {name}, 15 to 20 mag; {describe(error)}; {share:.0%} extended"
        )
    return shown(fitted, 500, 380, 320)


def m2(data: Path) -> Shown:
    """A bright star outside the cluster's core is shredded if seven rows lie within 4 px of it. Its height is
    taken from a mean of 5 × 5 pixels, since SDSS fills a saturated core in far too low."""
    fitted, table, _ = fit(data / "sdss/frame-r-002583-2-0136.fits.bz2")
    table["mag"] = to_magnitude(table["flux_b1"])

    def scored(stars: Table) -> np.ndarray:
        (left, right), (low, high) = M2_SCORED
        x, y, magnitude = (np.asarray(stars[name]) for name in ("x", "y", "mag"))
        inside = (left < x) & (x < right) & (low < y) & (y < high) & (magnitude < M2_FAINTEST)
        return np.column_stack([x, y, magnitude])[inside]

    ours, hst = scored(table), scored(Table.read(data / "sdss/m2_hst.csv"))
    found, real = (np.mean(KDTree(a).query(b, p=np.inf)[0] < 0.5) for a, b in ((ours, hst), (hst, ours)))
    smooth = ndimage.uniform_filter(fitted.data[0], 5)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 9)) & (smooth > fitted.data[0].max() / 20)
    peaks = np.argwhere(is_peak)[:, ::-1]
    peaks = peaks[np.hypot(*(peaks - M2_CENTRE).T) > M2_CORE]
    shredded = np.sum(KDTree(pixels(table)).query_ball_point(peaks, 4, return_length=True) >= 7)
    print(
        f"  F1 {2 * found * real / (found + real):.3f} ({found:.3f} of stars, {real:.3f} of rows);",
        f"{shredded} of {len(peaks)} bright stars shredded",
    )
    return shown(fitted, 260, 600, 200)


def ngc3683(data: Path) -> Shown:
    fitted, table, _ = fit(data / "unwise_cutouts/NGC3683-custom-image-W1.fits", bands=["w1"])
    inner = table[np.hypot(table["x"] - 67, table["y"] - 67) < 12]
    print(f"  rows within 12 px of the galaxy: {np.sort(to_magnitude(inner['flux_model_w1'])).round(2)} mag")
    return shown(fitted, 0, 0, 135)


def m31(data: Path) -> Shown:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # that the flux scale is unsure
        fitted, table, _ = fit(*sorted((data / "odd_images").glob("m31-w?.fits")))
    stars = table[~table["extended"] & (table["mag_b1"] < 13)]
    print(f"  {len(stars)} stars; W1 - W2: {describe((stars['mag_b1'] - stars['mag_b2']).value)}")
    return shown(fitted, 0, 0, 436)


def agc14(data: Path) -> Shown:
    archive = data / "unwise_cutouts/agc14.tar.gz"
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        coadds = read_coadds(archive, "0016p227")
        fitted = fit_tile(coadds, keep_images=True)
        table, forced = to_astropy(fitted.table), to_astropy(force_tile(fitted.table, archive, "0016p227"))
    print(f"agc14: {len(table)} rows")
    for row in table[np.hypot(table["x"] - 60, table["y"] - 60) < 18]:
        kind = f"galaxy of {row['radius']:.1f}″" if row["extended"] else "point"
        print(f"  x {row['x']:.1f}, y {row['y']:.1f}: {kind}, W1 {to_magnitude(row['flux_model_w1']):.2f}")
    pulls = [(forced[f"flux_{b}"] - table[f"flux_{b}"]) / table[f"dflux_total_{b}"] for b in coadds.bands]
    print(f"  force against tile: at most {np.nanmax(np.abs(pulls)):.2f} of the error")
    model = fitted.model[0] + fitted.sky[0]
    return model, coadds.image[0] - model


if __name__ == "__main__":
    main()
