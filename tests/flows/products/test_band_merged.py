"""The band-merged files, read as a script for the published catalog reads them."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import flows
from crowdsource_core.catalog.curves import with_values
from crowdsource_core.fit.regions.seams import SEAM
from crowdsource_core.unwise import InfoFlag, fit_tile, legacy, read_catalog, read_coadds, write_catalog
from crowdsource_core.unwise.grid.tiles import primary_depth
from flows.store.run_folder import RunFolder

TILE = "1497p015"
SCALARS = "ra dec primary coadd_id unwise_objid dx_total dy_total extended"
VECTORS = """x y flux dx dy dflux qf rchi2 fracflux fluxlbs dfluxlbs fwhm spread_model dspread_model sky
    ra12 dec12 unwise_detid nm primary12 flags_unwise flags_info dflux_total flux_model dflux_model"""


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


def test_bad_rows_stay_bad_and_each_source_is_primary_once(undisturbed, tmp_path):
    folder = RunFolder(shutil.copytree(undisturbed.out, tmp_path / "copy"))
    table = read_catalog(folder.table(TILE))
    flags = np.resize(np.int16([0, InfoFlag.POOR_FIT, InfoFlag.COSMIC_RAY, 0]), len(table))
    depth = primary_depth(TILE, table["ra"].to_numpy(), table["dec"].to_numpy())
    primary = depth > -SEAM  # so that two tiles claim the sources on their boundary
    assert (primary & (depth < 0)).any()
    write_catalog(with_values(table, {"flags_info_w1": flags, "primary": primary}), tmp_path / "new.parquet")
    (tmp_path / "new.parquet").replace(folder.table(TILE))
    flows.merge_run(folder.path, flows.Cluster(scheduler=undisturbed.cluster["scheduler"]))
    flows.export_run(folder.path, out := tmp_path / "legacy", per_band=True)

    files = [flows.read_table(path) for path in sorted(out.glob("band-merged/*.fits"))]
    kept = [name for each in files for name in each["unwise_objid"][each["primary"] == 1]]
    assert sorted(kept) == sorted(flows.read_table(folder.catalog)["unwise_objid"])
    assert (files[0]["primary"] != primary).any()
    ours = flows.open_run(folder.path).tile(TILE)
    ours["primary"] = files[0]["primary"]
    for legacy_rows in (files[0], flows.read_table(out / f"{TILE}.12.cat.fits")):
        np.testing.assert_array_equal(legacy_rows["flags_info"][:, 0], flags)
        np.testing.assert_array_equal(flows.is_clean(legacy_rows), flows.is_clean(ours))
        np.testing.assert_array_equal(legacy_rows["mag_model_w2"], ours["mag_model_w2"])
        np.testing.assert_array_equal(legacy_rows["dx_total"], ours["dy_total"])
    single = flows.read_table(out / f"{TILE}.2.cat.fits")
    assert single["mag_w2"].value == pytest.approx(22.5 - 2.5 * np.log10(single["flux"]))


def test_a_band_that_was_not_fitted_is_zero(sky):
    table = fit_tile(read_coadds(sky / "coadds", TILE, ["w2"])).table
    merged = legacy.band_merged_file(table, ["w2"], "")[1].data
    assert not merged["flux"][:, 0].any() and set(merged["unwise_detid"][:, 0]) == {""}
    np.testing.assert_array_equal(merged["flux"][:, 1], table["flux_w2"])
