"""`crowdsource fit` on real images, given no PSF: the figures and the picture of docs/images.md."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.stats import mad_std
from astropy.table import Table

import flows
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.imaging import ImageFit, fit_files
from crowdsource_core.imaging.pictures import fit_picture

GLIMPSE_MILLIJANSKY = 1e9 * np.radians(1.2 / 3600) ** 2  # of one MJy/sr in a pixel
SHOWN = np.s_[:, 300:420, 130:250]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that CROWDSOURCE_TEST_DATA names")
    parser.add_argument("--picture", type=Path, help="such as docs/images/glimpse.png")
    args = parser.parse_args()
    fitted = glimpse(args.data / "glimpse")
    neowise(args.data / "neowise_frames")
    allwise(args.data / "allwise_ngc309")
    if args.picture:
        noise, sky = mad_std(fitted.residual[SHOWN]), fitted.sky[SHOWN]
        model = fitted.model[SHOWN] + sky - np.median(sky)
        fit_picture(model / noise, fitted.residual[SHOWN] / noise, [""], (130, 300)).savefig(
            args.picture, dpi=90
        )


def fit(*images: Path, **options: Any) -> tuple[ImageFit, Table, SkyCoord]:
    started = time.process_time()
    fitted = fit_files(images, **options)
    table = to_astropy(fitted.table)
    print(f"{images[0].name}: {len(table):,} rows in {time.process_time() - started:.1f} CPU s")
    return fitted, table, SkyCoord(table["ra"], table["dec"])


def describe(errors: np.ndarray) -> str:
    return f"scatter {mad_std(errors):.3f}, offset {np.median(errors):+.3f} mag"


def glimpse(folder: Path) -> ImageFit:
    fitted, table, places = fit(folder / "spitzer_example_image.fits")
    stars = Table.read(folder / "spitzer_example_catalog.xml")
    rows, apart, _ = SkyCoord(stars["l"], stars["b"], frame="galactic").match_to_catalog_sky(places)
    error = -2.5 * np.log10(table["flux_b1"].value[rows] * GLIMPSE_MILLIJANSKY / np.asarray(stars["f4_5"]))
    print(f"  {np.sum(apart.arcsec < 1.2)} found; {describe(error)}")
    return fitted


def neowise(folder: Path) -> None:
    (_, first, here), (_, second, there) = map(fit, sorted(folder.glob("*.fits")))
    rows, apart, _ = here.match_to_catalog_sky(there)
    bright = (apart.arcsec < 2) & (first["mag_b1"] > 9) & (first["mag_b1"] < 12)
    error = (first["mag_b1"] - second["mag_b1"][rows]).value[bright]
    print(f"  {np.sum(apart.arcsec < 2)} match; {describe(error)}; {np.median(apart.arcsec[bright]):.3f}″")


def allwise(folder: Path) -> None:
    images, errors = (sorted(folder.glob(f"w?-{kind}.fits")) for kind in ("int", "unc"))
    _, table, _ = fit(*images, sigma=errors, bands=["w1", "w2"])
    stars = table[(table["mag_w1"] < 13) & (table["spread_model_w1"] < 0.003) & flows.is_clean(table)]
    print(f"  {len(stars)} stars; median W1 - W2 {np.median(stars['mag_w1'] - stars['mag_w2']):+.3f}")


if __name__ == "__main__":
    main()
