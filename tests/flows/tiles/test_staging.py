import numpy as np
import pytest
import zarr

from crowdsource_core.unwise import read_coadds
from crowdsource_core.unwise.images import prepare_tile
from flows.tiles.staging import open_images, stage_images

ARRAYS = ("image", "weight", "n_m", "mask", "saturated")


@pytest.fixture
def staged(sky, tmp_path):
    images = prepare_tile(read_coadds(sky / "coadds", "1497p015")).cutout((slice(0, 100), slice(8, 128)))
    stage_images(images, tmp_path / "images.zarr")
    return images, tmp_path / "images.zarr"


@pytest.mark.parametrize("name", ARRAYS)
def test_zarr_and_the_workers_read_what_was_staged(staged, name):
    images, path = staged
    box = slice(10, 50), slice(30, 90)
    cutout = open_images(path, images.frame, images.bands).cutout(box)
    np.testing.assert_array_equal(zarr.open_group(path)[name][...], getattr(images, name), strict=True)
    np.testing.assert_array_equal(getattr(cutout, name), getattr(images.cutout(box), name), strict=True)


def test_a_lost_chunk_is_an_error_and_not_an_empty_image(staged):
    images, path = staged
    (path / "weight/c.0.0.0").unlink()
    with pytest.raises(FileNotFoundError):
        open_images(path, images.frame, images.bands).cutout((slice(0, 9), slice(0, 9)))
