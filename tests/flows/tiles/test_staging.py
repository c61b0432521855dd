import numpy as np
import pytest
import zarr

from crowdsource_core.arrays import WHOLE
from crowdsource_core.fit import FitSettings
from crowdsource_core.fit.regions.subregions import plan_subregions
from crowdsource_core.unwise import read_coadds
from crowdsource_core.unwise.images import ARRAYS, prepare_tile
from flows.tiles.staging import open_images, stage_images

SUBREGIONS = plan_subregions((127, 120), FitSettings(subregion_size=64))


@pytest.fixture
def staged(sky, tmp_path):
    images = prepare_tile(read_coadds(sky / "coadds", "1497p015")).cutout((slice(0, 127), slice(8, 128)))
    stage_images(images, SUBREGIONS, tmp_path / "images.zarr")
    return images, tmp_path / "images.zarr"


@pytest.mark.parametrize("box", [WHOLE, (slice(10, 50), slice(30, 90)), *(each.box for each in SUBREGIONS)])
def test_the_workers_read_what_was_staged(staged, box):
    images, path = staged
    cutout = open_images(path, images.frame, images.bands, SUBREGIONS).cutout(box)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(cutout, name), getattr(images.cutout(box), name), strict=True)


def test_each_subregion_is_one_chunk_that_zarr_reads(staged):
    images, path = staged
    array = zarr.open_group(path)["image"]
    assert array.nchunks == len(SUBREGIONS) == 4
    np.testing.assert_array_equal(array[3], images.image[:, *SUBREGIONS[3].box])


def test_a_lost_chunk_is_an_error_and_not_an_empty_image(staged):
    images, path = staged
    (path / "weight/c.0.0.0.0").unlink()
    with pytest.raises(FileNotFoundError):
        open_images(path, images.frame, images.bands, SUBREGIONS).cutout(SUBREGIONS[0].box)
