"""A band is a row of a table."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import flows
from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.unwise import UnwiseFlag, read_coadds
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.unwise.psf.models import model_image
from crowdsource_core.validation import simulate_coadds
from flows.cli import main

TILE = "1497p015"


def test_a_third_band_needs_only_its_row(tmp_path, monkeypatch):
    row = replace(BANDS["w1"], ab_minus_vega=5.0, mask_bits={"GHOST": (6,)}, psf_file="toy.fits")
    monkeypatch.setitem(BANDS, "w9", row)
    for name, like in (("w1", "w1"), ("w2", "w2"), ("w9", "w1")):
        fits.writeto(tmp_path / BANDS[name].psf_file, model_image(like, None))
    coadds = simulate_coadds(TILE, size=96)[0]
    planes = {name: getattr(coadds, name)[[0, 1, 0]] for name in ("image", "invvar", "n_m", "n_u")}
    planes["image"][2] *= 2
    planes["invvar"][2] /= 4
    write_coadds(tmp_path, replace(coadds, bands=("w1", "w2", "w9"), mask=coadds.mask | 1 << 6, **planes))
    assert read_coadds(tmp_path, TILE, ["w9"]).image.shape == (1, 96, 96)

    assert (
        main(
            [
                "tile",
                "--bands",
                "w1,w2,w9",
                "--coadds",
                str(tmp_path),
                "--psf-dir",
                str(tmp_path),
                "--out",
                f"{tmp_path}/a.fits",
            ]
        )
        == 0
    )
    table = flows.read_table(tmp_path / "a.fits")
    bright = table[table["flux_w1"] > 30 * table["dflux_w1"]]
    assert len(bright) > 5 and table["unwise_objid"][0] == f"{TILE}w1w2w9o0000000"
    assert np.median(bright["flux_w9"].value / bright["flux_w1"].value) == pytest.approx(2, rel=0.01)
    np.testing.assert_allclose(bright["mag_ab_w9"].value - bright["mag_w9"].value, 5, rtol=1e-5)
    assert (table["flags_unwise_w9"] == UnwiseFlag.GHOST).all()
    assert not (table["flags_unwise_w1"] & UnwiseFlag.GHOST.value).any()
