"""Large galaxies on the boundary of two tiles, which each fitted in its own way."""

import numpy as np
import pytest

from crowdsource_core.unwise.grid.tiles import primary_depth, tile_frame
from flows.merge import seams

TILES = "1497p015", "1512p015"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([(-2, 20)], [(2, 20)]),  # each puts it on the other's side
        ([(2, 20)], [(-2, 20)]),  # each puts it on its own
        ([(0.5, 7)], [(-4, 5), (4, 5)]),
        ([(-9, 12), (6, 8)], [(3, 18)]),
    ],
)
def test_one_tile_gives_all_of_a_blend(tmp_path, first, second):
    """Each row is its distance inside the first tile, and its radius."""
    frame = tile_frame(TILES[0])
    edge = np.flatnonzero(primary_depth(TILES[0], *frame.to_sky(np.arange(99), np.full(99, 900))) > 0)[0]
    for tile, own in zip(TILES, (first, second), strict=True):
        rows, (inside, radius) = np.zeros(len(own), seams._SEAM_ROW), np.transpose(own)
        rows["ra"], rows["dec"] = frame.to_sky(edge + inside, np.full(len(own), 900))
        rows["depth"], rows["radius"] = primary_depth(tile, rows["ra"], rows["dec"]), radius
        rows["primary"], rows["covered"] = rows["depth"] > 0, True
        np.save(tmp_path / f"{tile}.npy", rows)
    (*_, part, kept), (*_, again) = (seams.settled_seam(tmp_path, tile) for tile in TILES)
    assert (kept == again).all() and ((kept == (part == 0)).all() or (kept == (part == 1)).all())
