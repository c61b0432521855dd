"""The band-merged files, read as a script for the published catalog reads them."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import flows
from crowdsource_core.unwise import fit_tile, legacy, read_coadds

TILE = "1497p015"
SCALARS = "ra dec primary coadd_id unwise_objid"
VECTORS = """x y flux dx dy dflux qf rchi2 fracflux fluxlbs dfluxlbs fwhm spread_model dspread_model sky
    ra12 dec12 unwise_detid nm primary12 flags_unwise flags_info"""


def test_the_published_columns_hold_the_runs_rows(undisturbed, tmp_path):
    (joint,) = flows.export_run(undisturbed.out, tmp_path, [TILE], release="02")
    file, ours = tmp_path / f"band-merged/{TILE}.cat.fits", flows.open_run(undisturbed.out).tile(TILE)
    merged = fits.getdata(file, 1)
    assert {name: merged[name].shape[1:] for name in merged.names} == (
        dict.fromkeys(SCALARS.split(), ()) | dict.fromkeys(VECTORS.split(), (2,))
    )
    assert {merged[name].dtype.str for name in ("nm", "flags_unwise", "flags_info")} == {">i4"}
    for index, band in enumerate(("w1", "w2")):
        for theirs, mine in (("flux", "flux"), ("dx", "dy"), ("nm", "nm"), ("flags_unwise", "flags_unwise")):
            np.testing.assert_array_equal(merged[theirs][:, index], ours[f"{mine}_{band}"])
        assert merged["unwise_detid"][7, index] == f"{TILE}{band}o0000007r02"
    del (header := fits.getheader(file))["NAXIS"]
    sky = WCS(header, fix=False).all_pix2world(merged["y"][:, 1], merged["x"][:, 1], 0)
    np.testing.assert_allclose(sky, [merged["ra"], merged["dec12"][:, 1]], rtol=0, atol=1e-8)
    assert (merged["primary"] == ours["primary"]).all()
    assert (merged["unwise_objid"] == fits.getdata(joint, 1)["unwise_detid"]).all()


def test_a_band_that_was_not_fitted_is_zero(sky):
    table = fit_tile(read_coadds(sky / "coadds", TILE, ["w2"])).table
    merged = legacy.band_merged_file(table, ["w2"], "")[1].data
    assert not merged["flux"][:, 0].any() and set(merged["unwise_detid"][:, 0]) == {""}
    np.testing.assert_array_equal(merged["flux"][:, 1], table["flux_w2"])
