"""What users take from a run: tables in Python, legacy files, and the report."""

import re
import shutil
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import flows
from crowdsource_core.catalog.files import write_catalog
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import fit_tile, read_coadds, tile_frame, tile_ids
from flows.cli import main
from flows.store.files import write_json
from flows.store.run_folder import Failure, RunFolder

TILE = "1497p015"
pytestmark = pytest.mark.filterwarnings("ignore:The WCS transformation has more axes")  # as above any table


@pytest.fixture
def run(undisturbed, tmp_path):
    return Path(shutil.copytree(undisturbed.out, tmp_path / "copy"))


def test_a_tile_has_units_and_magnitudes(undisturbed):
    run = flows.open_run(undisturbed.out)
    table = run.tile(TILE.upper())
    assert (run.tiles, run.bands) == (undisturbed.tiles, ("w1", "w2"))
    assert (table["ra"].unit, table["flux_w2"].unit, table["mag_w1"].unit) == (u.deg, u.Unit("nmgy"), u.mag)
    row = table[table["flux_w2"].argmax()]
    assert 10 ** (0.4 * (22.5 - row["mag_w2"])) == pytest.approx(row["flux_w2"])
    assert (row["mag_ab_w1"] - row["mag_w1"], row["mag_ab_w2"] - row["mag_w2"]) == pytest.approx(
        (2.699, 3.339)
    )
    assert row["dmag_w1"] == pytest.approx(1.0857 * row["dflux_total_w1"] / row["flux_w1"], rel=1e-3)
    assert (np.isnan(table["mag_w2"]) == ~(table["flux_w2"] > 0)).all()
    with pytest.raises(InputError, match="no table for 1497p000; did you mean"):
        run.tile("1497p000")
    with pytest.raises(InputError, match="--keep-images"):
        run.images(TILE)


def test_lsdb_gets_the_same_magnitudes_and_clean_sample(undisturbed):
    ours = flows.read_table(undisturbed.out / "catalog")
    ours = ours[flows.is_clean(ours, "w2")]
    for columns in (None, ["unwise_objid", "mag_model_ab_w1"]):
        rows = flows.open_catalog(undisturbed.out, clean="W2", columns=columns).compute()
        assert rows["unwise_objid"].tolist() == ours["unwise_objid"].tolist()
        np.testing.assert_array_equal(rows["mag_model_ab_w1"], ours["mag_model_ab_w1"])
    assert len(rows.columns) == 4 and len(flows.open_catalog(undisturbed.out).compute()) > len(ours) > 20
    with pytest.raises(InputError, match="no column 'mag_modl_w1'; did you mean mag_model_w1"):
        flows.open_catalog(undisturbed.out, columns=["mag_modl_w1"])


def assert_legacy_convention(rows, wcs, tolerance):
    ra, dec = wcs.all_pix2world(rows["y"], rows["x"], 0)
    np.testing.assert_allclose([ra, dec], [rows["ra"], rows["dec"]], atol=tolerance / 3600, rtol=0)


def test_the_legacy_files(undisturbed, tmp_path):
    assert (
        main(["export", str(undisturbed.out), "--out", str(tmp_path), "--per-band", "--release", "02"]) == 0
    )
    assert len(list(tmp_path.glob("*.fits"))) == 12
    ours = flows.open_run(undisturbed.out).tile(TILE)
    joint, header = (
        fits.getdata(tmp_path / f"{TILE}.12.cat.fits", 1),
        fits.getheader(tmp_path / f"{TILE}.12.cat.fits"),
    )
    scalars = "x y passno dx_joint dy_joint rchi2_joint snr_joint ra dec coadd_id band unwise_detid primary"
    scalars += " dx_total dy_total extended"
    vectors = "flux dx dy dflux qf rchi2 fracflux fluxlbs dfluxlbs fwhm spread_model"
    vectors += (
        " dspread_model fluxiso xiso yiso sky nm flags_unwise flags_info dflux_total flux_model dflux_model"
    )
    shapes = dict.fromkeys(scalars.split(), ()) | dict.fromkeys(vectors.split(), (2,))
    assert {name: joint[name].shape[1:] for name in joint.names} == shapes
    assert {joint[name].dtype.str for name in ("primary", "flags_info", "flags_unwise")} == {">i2"}
    assert (joint["unwise_detid"][12], set(joint["band"]), header["MAGZP"]) == (
        f"{TILE}w1w2o0000012r02",
        {-1},
        22.5,
    )
    assert_legacy_convention(joint, WCS(header, fix=False), 1e-4)
    for legacy, own in [("dx", "dy"), ("xiso", "yiso"), ("flux", "flux")]:
        np.testing.assert_array_equal(joint[legacy][:, 1], ours[f"{own}_w2"])
    np.testing.assert_array_equal(joint["dy_joint"], ours["dx_joint"])

    single = fits.getdata(tmp_path / f"{TILE}.2.cat.fits", 1)
    detected = np.flatnonzero(ours["flux_w2"] > 5 * ours["dflux_w2"])
    assert single["unwise_detid"].tolist() == [f"{TILE}w2o{row:07d}r02" for row in detected]
    assert (single["flux"].tolist(), set(single["band"])) == (ours["flux_w2"][detected].tolist(), {2})


def test_real_legacy_rows_have_our_convention_and_columns(undisturbed, shared_data, tmp_path):
    real = Table.read(shared_data / "untimely/rows_0264p242.tbl", format="ascii.ipac")
    real = real[real["coadd_id"] == "0264p242"]
    ra, dec = tile_frame("0264p242").to_sky(real["y"], real["x"])
    np.testing.assert_allclose([ra, dec], [real["ra"], real["dec"]], atol=1 / 3600, rtol=0)
    (_, file, _) = flows.export_run(undisturbed.out, tmp_path, [TILE], per_band=True)
    names = real.colnames
    published = names[names.index("x") : names.index("flags_info") + 1]
    assert fits.getdata(file).names[: len(published)] == published


def test_an_epoch_with_its_images_kept_and_a_mask_absent(job, tmp_path):
    job.settings |= {"tiles": [TILE], "bands": ["w2"], "epoch": 4, "keep_images": True}
    (job.coadds / "e004").mkdir()
    next((job.coadds / "149").rename(job.coadds / "e004/149").glob(f"{TILE}/*msk*")).unlink()
    assert job.run().done == [TILE]
    with pytest.warns(UserWarning, match="msk.fits.gz: no such file"):
        coadds = read_coadds(job.coadds, TILE, ["w2"], epoch=4)
    expected = fit_tile(coadds, flows.load_survey(job.config).fit_settings(), keep_images=True)
    for name, values in flows.open_run(job.out).images(TILE).items():
        np.testing.assert_array_equal(values, getattr(expected, name))

    catalog, model, psf = flows.export_run(job.out, tmp_path / "out")
    assert [file.name for file in (catalog, model, psf)] == [
        f"{TILE}.2.{kind}.fits" for kind in ("cat", "mod", "psf")
    ]
    rows = fits.getdata(catalog)
    assert rows["unwise_detid"][0] == f"{TILE}w2o0000000e004"
    np.testing.assert_array_equal(fits.getdata(model, "MODEL"), expected.model[0] + expected.sky[0])
    assert_legacy_convention(rows, WCS(fits.getheader(model, "SKY"), fix=False), 1e-4)
    stamp, header = fits.getdata(psf, ("PSF", 4), header=True)
    centre = WCS(header, fix=False).all_pix2world(len(stamp) // 2, len(stamp) // 2, 0)
    np.testing.assert_allclose(coadds.frame.to_pixel(*centre), (95.5, 95.5), atol=1e-3)
    assert "msk.fits.gz: no such file" in flows.write_report(job.out).read_text()


def test_images_never_outlive_their_fit(job):
    job.settings["tiles"] = [TILE]
    job.run()
    flows.rerun_tiles(job.out, [TILE], flows.load_survey(job.config).cluster, keep_images=True)
    assert flows.open_run(job.out).images(TILE)["model"].shape == (2, 128, 128)
    job.rerun([TILE])
    assert not RunFolder(job.out).images(TILE).exists()


def test_the_report_opens_without_a_request_and_text_stays_text(run):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH")
    hostile = (
        '<img src="x.png" onerror="document.title=1"></td><script>document.title=2</script> & é {{ 7*7 }}'
    )
    folder = RunFolder(run.rename(run.with_name("<b>run")))
    folder.record_failure("1512p030", Failure(hostile, f"/data/{hostile}", 1, ""))
    folder.table(TILE).unlink()
    write_catalog(
        fit_tile(read_coadds(folder.plan()["settings"]["coadds"], TILE)).table.take(np.arange(0, 240, 4)),
        folder.table(TILE),
    )
    assert main(["report", str(folder.path)]) == 0

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        )
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(folder.report.as_uri())
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        text, title = page.inner_text("body"), page.title()
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [folder.report.as_uri()]
    assert len(widths) >= 8 and min(widths) > 400
    assert title == "<b>run: crowdsource report"
    assert f"/data/{hostile}" in text and "The run is not finished" in text
    own = flows.open_run(folder.path).tile("1512p015")["primary"].sum()
    assert re.search(rf"1512p015\tdone\t{own}\t18\.\d\d\t1[67]\.\d\d\n1512p030\tfailed", text)
    assert f"{TILE}\t" in text.partition("Tiles with no sources")[2]


def test_the_report_of_a_whole_sky_that_failed_is_small_and_names_every_tile(run, monkeypatch):
    folder, failure = RunFolder(run), Failure("<" * 9000, "<" * 9000, 1, "")
    write_json(run / "run.json", folder.plan() | {"tiles": tile_ids()})
    monkeypatch.setattr(RunFolder, "failures", lambda self: dict.fromkeys(tile_ids(), failure))
    page = flows.write_report(run).read_text()
    assert len(page.encode()) < 5e6
    assert all(tile in page[page.index('id="failed"') :] for tile in tile_ids()[::500])
    assert page.count("<td>failed") == 18240 and "RA 350° to 360°: 4" in page


def test_the_report_of_a_run_with_nothing_done_or_a_damaged_table(run):
    RunFolder(run).table(TILE).write_bytes(b"PAR1")
    assert f"{TILE}.parquet: damaged" in flows.write_report(run).read_text()
    shutil.rmtree(run / "tiles")
    assert "0 of 4" in flows.write_report(run).read_text()


@pytest.mark.parametrize("call", [flows.open_run, flows.write_report, lambda run: flows.export_run(run, run)])
def test_a_newer_format_is_refused(tmp_path, call):
    write_json(tmp_path / "run.json", {"format_version": 2})
    with pytest.raises(InputError, match="format 2 needs a newer crowdsource-survey"):
        call(tmp_path)
