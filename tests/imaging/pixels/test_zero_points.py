from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.imaging.pixels.area import nominal_area
from crowdsource_core.imaging.pixels.zero_points import choose_zero_point
from crowdsource_core.io.fits_image import FitsImage


def chosen(given=None, arcsec=1.0, **header):
    image = FitsImage("f", fits.Header(header), np.zeros((1, 1)))
    found = choose_zero_point(
        image, given, nominal_area(image, arcsec and SimpleNamespace(pixel_arcsec=arcsec))
    )
    return found and found.magnitude


@pytest.mark.parametrize(
    ("header", "magnitude"),
    [
        *(({card: 25.0}, 25) for card in ("MAGZP", "MAGZERO", "MAGZPT", "PHOTZP")),
        *(({"BUNIT": unit}, 22.5) for unit in ("nanomaggy", "NanoMaggies", "nmgy", "nanomaggy/pixel")),
        *(({"BUNIT": unit}, 8.9) for unit in ("Jy", "JY/PIXEL", "Jansky")),
        *(({"BUNIT": unit}, 20.472) for unit in ("MJy/sr", "MJY/SR", "MJy sr-1", "mjy/sr")),
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 1e-14, "arcsec": 0.02}, 28.9),
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 1e-14}, 20.472),  # it is that of the pixels before a reprojection
        ({"BUNIT": "1e-3 Jy"}, 16.4),
        ({"BUNIT": "erg / (s cm2 Hz)"}, -48.6),
        ({"BUNIT": "nanomaggy/arcsec^2", "arcsec": 0.1}, 27.5),
        ({"BUNIT": "mJy"}, 16.4),
        ({"BUNIT": "uJy/arcsec^2"}, 23.9),
        ({"BUNIT": "Jy", "MAGZP": 8.9}, 8.9),
        ({"MAGZERO": "INDEF", "PHOTZP": 30.0}, 30),
        *(({"BUNIT": unit}, None) for unit in ("DN", "Jy/beam", "MJY", "")),
        ({"MAGZERO": 0.0, "MAGZPT": 99.0}, None),
        ({"BUNIT": "MJy/sr", "arcsec": None}, None),
        ({"BUNIT": "Jy", "MAGZP": "junk", "given": 21}, 21),
    ],
)
def test_the_usual_cards_and_units(header, magnitude):
    assert chosen(**header) == pytest.approx(magnitude, abs=1e-3)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"BUNIT": "Jy", "MAGZP": 22.5}, "taking 8.900 AB from BUNIT = 'Jy', not 22.500 from MAGZP"),
        ({"MAGZP": 8.9, "PHOTZP": 30.0}, "taking 8.900 from MAGZP, not 30.000 from PHOTZP"),
        ({"MAGZPT": 8.9, "EXPTIME": 100.0}, "if it is for one second, it is 13.900"),
    ],
)
def test_a_doubtful_choice_is_named(header, message):
    with pytest.warns(InputWarning, match=message):
        assert chosen(**header) == pytest.approx(8.9)


@pytest.mark.parametrize("options", [{"MAGZP": "junk"}, {"given": np.nan}, {"given": 225}])
def test_what_is_no_zero_point_is_refused(options):
    with pytest.raises(InputError, match="zero point"):
        chosen(**options)
