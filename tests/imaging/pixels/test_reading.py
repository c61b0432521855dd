import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core.errors import InputError
from crowdsource_core.imaging.pixels.layers import open_image


@pytest.fixture(params=[fits.ImageHDU, fits.CompImageHDU])
def chips(request, tmp_path):
    """Each image holds the number of its HDU. The first two leave out their EXTVER, which is then 1."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for version in ({}, {"EXTVER": 2}):
        for name in ("SCI", "ERR"):
            hdus.append(request.param(np.full((4, 5), len(hdus), "i4"), fits.Header(version), name))
    hdus.writeto(tmp_path / "flc.fits")
    return tmp_path / "flc.fits"


@pytest.mark.parametrize(
    ("suffix", "number"),
    [("", 1), ("[3]", 3), ("[err]", 2), ("[SCI,1]", 1), ("[SCI,2]", 3), ("[ err , 2 ]", 4)],
)
def test_an_hdu_is_chosen_by_number_name_or_version(chips, suffix, number):
    image, path = open_image(f"{chips}{suffix}")
    assert (image.pixels[0, 0], path) == (number, chips)


def test_an_absent_version_is_named(chips):
    with pytest.raises(InputError, match=r"flc.fits: no 2-D image in an HDU SCI,3 \(it has 5,"):
        open_image(f"{chips}[SCI,3]")
