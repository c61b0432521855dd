from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.reading import wcs_header
from crowdsource_core.unwise.grid.frame import unit_vectors
from crowdsource_core.unwise.grid.tiles import (
    is_primary,
    neighbours,
    primary_tile,
    tile_frame,
    tile_ids,
    tiles_in_cone,
)

POLAR_TILE = "0000p893"


def edge_distance(tile, ra, dec):
    x, y = tile_frame(tile).to_pixel(ra, dec)
    return np.min([x + 0.5, y + 0.5, 2047.5 - x, 2047.5 - y], axis=0)


def test_ids_and_centres_match_the_atlas(shared_data):
    atlas = fits.getdata(shared_data / "tiles/astrom-atlas.fits")
    assert tile_ids() == sorted(atlas["COADD_ID"])
    frames = [tile_frame(tile) for tile in atlas["COADD_ID"]]
    ours = unit_vectors([frame.ra for frame in frames], [frame.dec for frame in frames])
    arcsec = np.degrees(np.linalg.norm(ours - unit_vectors(*atlas["CRVAL"].T), axis=1)) * 3600
    assert arcsec.max() < 0.01


def test_there_are_18240_tiles():
    assert len(set(tile_ids())) == 18240
    assert {"1497p015", "0000m016", "2709p666", POLAR_TILE} <= set(tile_ids())


def test_an_unknown_id_is_named():
    with pytest.raises(InputError, match="'1497p016' is not an unWISE tile"):
        tile_frame("1497p016")


@pytest.mark.parametrize("tile", ["1497p015", "0000m016", POLAR_TILE])
def test_a_frame_agrees_with_astropy(tile):
    frame = replace(tile_frame(tile), x0=100, y0=1500)
    x, y = np.random.default_rng(1).uniform(0, 500, (2, 50))
    expected = WCS(dict(wcs_header(frame))).all_pix2world(x, y, 0)
    np.testing.assert_allclose(unit_vectors(*frame.to_sky(x, y)), unit_vectors(*expected), atol=1e-12)


@pytest.mark.parametrize(
    ("ra", "dec"), [(0, 90), (0, -90), (0, 86), (0, 0), (0, -45), (359, 80), (150.5, 2.27), (266, -29)]
)
def test_a_position_is_primary_only_in_the_tile_it_is_deepest_in(ra, dec):
    x, y = np.random.default_rng(2).uniform(-2000, 4000, (2, 5000))
    lon, lat = replace(tile_frame(POLAR_TILE), ra=ra, dec=dec).to_sky(x, y)
    lon, lat = np.append(lon, [ra, ra + 360]), np.append(lat, [dec, dec])
    tiles = tiles_in_cone(ra, dec, 4)
    primary = np.array([is_primary(tile, lon, lat) for tile in tiles])
    depth = np.array([edge_distance(tile, lon, lat) for tile in tiles])

    assert (primary.sum(axis=0) == 1).all()
    np.testing.assert_allclose((depth * primary).sum(axis=0), depth.max(axis=0), atol=1e-6)
    assert (primary_tile(lon, lat) == np.array(tiles)[primary.argmax(axis=0)]).all()


def test_random_positions_lie_inside_their_primary_tile_and_are_primary_in_no_neighbour():
    rng = np.random.default_rng(3)
    ra, dec = rng.uniform(0, 360, 200), np.degrees(np.arcsin(rng.uniform(-1, 1, 200)))
    for tile, lon, lat in zip(primary_tile(ra, dec), ra, dec, strict=True):
        assert is_primary(tile, lon, lat)
        assert edge_distance(tile, lon, lat) > max(edge_distance(t, lon, lat) for t in neighbours(tile))
        assert edge_distance(tile, lon, lat) > 0


def test_nan_is_primary_nowhere():
    assert is_primary("1497p015", [np.nan, 149.7], [1.5, 1.5]).tolist() == [False, True]


def test_neighbours_wrap_around_ra_zero_and_the_pole():
    assert {"3584p000", "0015p000", "0000p015", "0000m016"} <= set(neighbours("0000p000"))
    assert len(neighbours("0000p000")) == 8
    assert sum(tile.endswith("p893") for tile in neighbours(POLAR_TILE)) == 5
    assert all(POLAR_TILE in neighbours(tile) for tile in neighbours(POLAR_TILE))


def test_a_cone_takes_the_tiles_that_it_touches():
    centre = tile_frame("1497p015")
    assert tiles_in_cone(centre.ra, centre.dec, 0) == ["1497p015"]
    assert tiles_in_cone(centre.ra, centre.dec, 0.72) == ["1497p015"]
    assert len(tiles_in_cone(centre.ra, centre.dec, 0.75)) == 5
    assert len(tiles_in_cone(centre.ra, centre.dec, 1.1)) == 9
    assert tiles_in_cone(150.5, 2.27, 0) == ["1497p015", "1497p030", "1512p015", "1512p030"]
    assert tiles_in_cone(10, 10, 180) == tile_ids()
