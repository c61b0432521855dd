from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from crowdsource_core.catalog.bands import DEFAULT_BANDS
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import coadd_psf, fit_tile, read_catalog, read_coadds, tile_frame, tile_ids
from crowdsource_core.unwise.coadds.astrometry import read_astrometry
from crowdsource_core.unwise.coadds.reading import Coadds, write_coadds
from flows.cli import main

TILE = "1497p015"
OFFSETS = {"w1": (0.06, -0.03), "w2": (-0.05, 0.07)}
HEADER = "coadd_id,crpix1_w1,crpix2_w1,crpix1_w2,crpix2_w2\n"
TEXT = f"{HEADER}{TILE},1024.56,1024.47,1024.45,1024.57\n"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "crpix.csv").write_text(TEXT)
    return tmp_path / "crpix.csv"


@pytest.fixture
def stars(tmp_path):
    """Coadds in which each band is displaced as OFFSETS says, and the true RA and Dec of their stars."""
    frame = replace(tile_frame(TILE), shape=(130, 130), x0=900, y0=800)
    rng = np.random.default_rng(2)
    image = rng.normal(0, 1, (2, 130, 130))
    y, x = np.mgrid[25:110:20, 25:110:20].reshape(2, -1)
    rows, columns = np.ix_(np.fft.fftfreq(41), np.fft.fftfreq(41))
    for plane, (band, (dx, dy)) in zip(image, OFFSETS.items(), strict=True):
        spectrum = np.fft.fft2(coadd_psf(band, frame, 65, 65, 20))
        stamp = np.fft.ifft2(spectrum * np.exp(-2j * np.pi * (columns * dx + rows * dy))).real
        for row, column in zip(y, x, strict=True):
            plane[row - 20 : row + 21, column - 20 : column + 21] += 30_000 * stamp
    ones = np.ones(image.shape, int)
    write_coadds(tmp_path, Coadds(frame, DEFAULT_BANDS, image, ones, ones, ones, 0 * ones[0]))
    return frame, x, y


def errors(table, frame, x, y):
    """The median error of the stars' x and y, judged by their RA and Dec."""
    found = np.column_stack(frame.to_pixel(table["ra"].to_numpy(), table["dec"].to_numpy()))
    apart = found[None] - np.column_stack([x, y])[:, None]
    return np.median(apart[np.arange(len(x)), np.linalg.norm(apart, axis=2).argmin(1)], axis=0)


@pytest.mark.parametrize("bands", ["w1,w2", "w2,w1", "w2"])
def test_each_bands_error_is_taken_out(tmp_path, table, stars, bands):
    out = tmp_path / "out.parquet"
    options = ["--coadds", tmp_path, "--bands", bands, "--out", out, "--astrometry", table, "--threads", 1]
    assert main(["tile", TILE, *map(str, options)]) == 0
    found = read_catalog(out)
    assert abs(errors(found, *stars)).max() < 0.005  # 14 mas, of up to 190
    assert np.median(found["dx_total"]) < 0.005
    for name in ("xiso_w2", "yiso_w2"):
        assert abs(np.median(found[name])) < 0.005


def test_without_the_table_the_error_shows_and_is_quoted(tmp_path, stars):
    found = fit_tile(read_coadds(tmp_path, TILE, ["w2"])).table
    assert abs(errors(found, *stars)).min() > 0.04
    assert np.median(found["dx_total"]) == pytest.approx(0.015, abs=0.001)


def test_the_headers_are_corrected_too_and_never_twice(tmp_path, table, stars):
    coadds = read_coadds(tmp_path, TILE, astrometry=table)
    frame, x, y = stars
    for cards, (dx, dy) in zip(coadds.headers, OFFSETS.values(), strict=True):
        pixels = WCS(fits.Header.fromstring(cards), fix=False).all_world2pix(*frame.to_sky(x, y), 0)
        np.testing.assert_allclose(pixels, [x + dx, y + dy], atol=1e-5)
    write_coadds(tmp_path / "again", coadds)
    assert read_coadds(tmp_path / "again", TILE, astrometry=table).frame == coadds.frame


@pytest.mark.parametrize("form", ["fits", "ecsv", "vot", "parquet", "semicolons"])
def test_any_kind_of_table_serves(tmp_path, form):
    file = tmp_path / f"crpix.{form}"
    columns = {"COADD_ID": [TILE], **{f"CRPIX_{b}": [np.add(1024.5, each)] for b, each in OFFSETS.items()}}
    if form == "semicolons":
        file.write_text(TEXT.replace(",", ";").replace(".", ",").upper(), "utf-16")
    else:
        Table(columns).write(file, format={"vot": "votable", "ecsv": "ascii.ecsv"}.get(form, form))
    found = read_astrometry(file, DEFAULT_BANDS).of_tile(TILE)
    np.testing.assert_allclose(list(found.values()), list(OFFSETS.values()), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace(TILE, "1512p015"), f"has no row for {TILE}"),
        (TEXT.replace("1024.45", "1023.45"), r"in w2 is \(1023.45, 1024.57\), not within"),
        (TEXT.replace("1024.45", ""), r"in w2 is \(nan"),
        (TEXT.replace("_w2", "_w3"), "no column crpix_w2"),
        (TEXT.replace("crpix1_w1", "crpix_w1"), "does not have two numbers"),
        (f"{TEXT}{TILE},1024.5,1024.5,1024.5,1024.5", "line 3: 1497p015 is there twice"),
        ("", "no header line"),
    ],
)
def test_a_bad_table_is_named(table, text, cause):
    table.write_text(text)
    with pytest.raises(InputError, match=f"^{table}.*{cause}"):
        read_astrometry(table, DEFAULT_BANDS).of_tile(TILE)


def test_the_real_table_has_every_tile(shared_data):
    table = read_astrometry(shared_data / "tiles/crpix_neo4.fits", DEFAULT_BANDS)
    mas = [2750 * np.hypot(*table.of_tile(tile)["w1"]) for tile in tile_ids()]
    assert 30 < np.median(mas) < 70
    assert np.sqrt(np.mean(table.offsets["w1"] ** 2)) == pytest.approx(tile_frame(TILE).error, rel=0.1)
