"""Coadds that are dead in part, or missing in part, say so."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.dead_pixels import dead_pixels
from crowdsource_core.unwise import fit_tile, read_coadds
from crowdsource_core.unwise.coadds.cutouts import held_tiles
from crowdsource_core.unwise.coadds.epochs import open_epochs
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.validation import simulate_coadds, simulate_tiles

TILE = "1497p015"


@pytest.fixture(scope="module")
def coadds():
    return simulate_coadds(TILE, size=64)[0]


@pytest.fixture
def base(tmp_path, coadds):
    for folder in ("fulldepth", "e000", "e001", "e002"):
        write_coadds(tmp_path / folder, coadds)
    return tmp_path


def read_all(base):
    exposures, deep = open_epochs(str(base), TILE, ("w1", "w2"), "all")
    return [each.epoch for each in exposures], deep, exposures.warnings


@given(
    st.integers(0, 30),
    st.integers(0, 30),
    st.sampled_from([(1, 9), (9, 1), (9, 9), (40, 40)]),
    st.floats(-9, 9),
)
def test_exactly_the_repeating_pixels_are_dead(row, column, size, value):
    image, box = np.random.default_rng(row).normal(size=(40, 50)), np.zeros((40, 50), bool)
    box[row : row + size[0], column : column + size[1]] = True
    np.testing.assert_array_equal(dead_pixels(np.where(box, value, image), np.ones_like(box)), box)


@pytest.mark.parametrize("step", [0.1, 1, 2])
def test_rounded_noise_is_not_dead(step):
    image = np.rint(np.random.default_rng(0).normal(size=(1000, 1000)) / step)
    assert not dead_pixels(image, np.ones(image.shape, bool)).any()


def test_a_dead_half_gives_no_flux_in_its_band(tmp_path, coadds):
    image = coadds.image.copy()
    image[0, 32:] = 0
    write_coadds(tmp_path, replace(coadds, image=image))
    with pytest.warns(InputWarning, match="w1-img-m.fits: 2,048 pixels repeat one value"):
        rows = fit_tile(read_coadds(tmp_path, TILE)).table.to_pandas()
    dead, live = rows[rows["y"] > 42], rows[rows["y"] < 28]
    assert len(dead) > 3 and dead["flux_w1"].isna().all() and dead["flux_w2"].notna().all()
    assert live["flux_w1"].notna().all()


@pytest.mark.parametrize(("plane", "value"), [("image", 0), ("image", np.nan), ("invvar", 0), ("n_m", 0)])
def test_a_band_with_no_usable_pixel_says_so(tmp_path, coadds, plane, value):
    write_coadds(tmp_path, replace(coadds, **{plane: 0 * getattr(coadds, plane) + value}))
    with pytest.warns(InputWarning) as said:
        read_coadds(tmp_path, TILE, ["w2"])
    assert "w2-img-m.fits: no usable pixel" in str(said[-1].message)


@pytest.mark.parametrize(
    "card",
    [
        "HIERARCH MAGZP = 25.0",
        "magzp   = 25.0",
        "MAGZP   = 2.5D1",
        "PHOTZP  = 25",
        "MAGSYS  = 'AB'",
        "BUNIT   = 'MJy/sr'",
    ],
)
def test_another_zero_point_however_it_is_written(base, card):
    path = next(base.glob("fulldepth/*/*/*w1-img*"))
    content = path.read_bytes()
    at = content.index(b"ORIGIN  =")
    path.write_bytes(content[:at] + card.ljust(80).encode() + content[at + 80 :])
    with pytest.raises(InputError, match=r"w1-img-m.fits: another zero point"):
        read_coadds(base / "fulldepth", TILE)


@pytest.mark.parametrize(
    ("lost", "named"),
    [
        ("fulldepth/*/*/*w1-img*", "fulldepth/.*w1-img-m.fits"),
        ("fulldepth/*/*/*w2-*", "fulldepth/.*w2-img-m.fits"),
        ("fulldepth/*/*/*w1-*", "fulldepth/.*w1-img-m.fits"),
        ("e001/*/*/*img*", "e001/.*w1-img-m.fits"),
        ("e002/*/*/*w2-img*", "e002/.*w2-img-m.fits"),
    ],
)
def test_a_lost_image_is_named(base, lost, named):
    for file in base.glob(lost):
        file.unlink()
    with pytest.raises(InputError, match=f"{named}: no such file"):
        read_all(base)


@pytest.mark.parametrize("band", ["w1", "w2"])
def test_a_server_that_lacks_one_full_depth_image_is_named(base, file_server, band):
    file_server.root = base
    next(base.glob(f"fulldepth/*/*/*{band}-img*")).unlink()
    with pytest.raises(InputError, match=f"fulldepth/.*{band}-img-m.fits: no such file"):
        read_all(file_server.url)


@pytest.mark.parametrize("link", ["e001", "e001/149", "e001/149/1497p015", "fulldepth", "fulldepth/149"])
def test_a_link_to_a_disk_that_is_not_there_is_named(base, link):
    shutil.rmtree(base / link)
    (base / link).symlink_to("/unmounted/disk")
    for read in (lambda: read_all(base), lambda: held_tiles(str(base / link.partition("/")[0]))):
        with pytest.raises(InputError, match=f"{link}: a link to nothing"):
            read()


def test_an_emptied_epoch_and_one_that_the_atlas_lists_are_named(base):
    for file in base.glob("e001/*/*/*"):
        file.unlink()
    epochs, _, (warning,) = read_all(base)
    assert epochs == [0, 2] and "e001/149/1497p015: holds no image" in warning
    fits.table_to_hdu(Table({"coadd_id": [TILE], "epoch_bitmask": [[3, 0, 3, 2]]})).writeto(
        base / "time_resolved_atlas.fits"
    )
    shutil.rmtree(base / "e001")
    epochs, _, (warning,) = read_all(base)
    assert epochs == [0, 2] and re.search("e003/.*w2-img-m.fits: no such file, though", warning)


def test_a_band_whose_image_is_lost_is_not_passed_over(base):
    next(base.glob("fulldepth/*/*/*w2-img*")).unlink()
    assert held_tiles(str(base / "fulldepth")) == {TILE: {"w1", "w2"}}


def test_a_simulation_does_not_replace_real_coadds(tmp_path):
    (real := tmp_path / f"coadds/149/{TILE}/unwise-{TILE}-w1-img-m.fits").parent.mkdir(parents=True)
    fits.writeto(real, np.ones((3, 3)))
    with pytest.raises(InputError, match=r"w1-img-m.fits: is not a simulated coadd"):
        simulate_tiles(tmp_path, [TILE], size=48)
    assert fits.getdata(real).shape == (3, 3)
