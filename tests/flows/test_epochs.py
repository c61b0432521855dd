"""A run over epochs, from its settings to its catalog and its report."""

import re
import shutil
from collections import defaultdict

import lsdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

import flows
from crowdsource_core.catalog.columns import CURVE_COLUMNS, curve_columns
from crowdsource_core.catalog.curves import with_light_curves
from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise import fit_tile_epochs
from crowdsource_core.validation import simulate_epochs
from flows.merge.partitions import Census, plan_partitions
from flows.products.showcase import write_showcase
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import upgraded

TILES = ["1497p015", "1512p015"]


def test_a_run_over_epochs_fails_resumes_and_merges(job):
    shutil.rmtree(job.coadds)
    truth = simulate_epochs(job.folder, TILES, size=160, centre=(150.5, 1.6), every=3)
    shutil.rmtree(job.coadds / "e004" / TILES[1][:3])
    job.settings |= {"tiles": TILES, "epochs": "all", "fit": {"subregion_size": 80}}
    file = next(job.coadds.glob(f"e002/*/{TILES[0]}/*w1-img*"))
    sound = file.read_bytes()
    file.write_bytes(sound[:4000])
    status = job.run()
    assert status.done == TILES[1:] and str(file) in status.failed[TILES[0]].reason

    file.write_bytes(sound)
    assert job.rerun().done == TILES and not (job.out / "staging").exists()
    alone = fit_tile_epochs(job.coadds, TILES[0], settings=FitSettings(subregion_size=80))
    assert (
        pq.read_table(RunFolder(job.out).table(TILES[0])).to_pandas().to_json() == alone.to_pandas().to_json()
    )
    with pytest.raises(InputError, match='epochs was "all", now null'):
        job.run(epochs=None)

    catalog = lsdb.open_catalog(job.out / "catalog")
    assert catalog.nested_columns == ["lightcurve"]
    rows = catalog.compute()
    assert set(zip(rows["coadd_id"], rows["lightcurve"].map(len), strict=True)) == {
        (TILES[0], 8),
        (TILES[1], 7),
    }
    assert list(rows["lightcurve"].iloc[0]) == [
        *("epoch", "mjd", "flux_w1", "dflux_w1", "flux_w2", "dflux_w2"),
        *("dra", "ddec", "dra_error", "ddec_error"),
    ]
    assert np.sum(rows["flux_w1"] > 1000) == pytest.approx(np.sum(truth["flux_w1"].to_numpy() > 1000), abs=4)

    page = flows.write_report(job.out).read_text()
    assert "Proper motions over 5σ" in page and "The light curves that vary most clearly" in page
    listed = re.search(r"The fastest movers.*?<code>(\w+)</code></td><td>([\d.]+)<", page, re.DOTALL)
    fastest = rows[rows["unwise_objid"] == listed[1]].iloc[0]
    assert fastest["ra"] == pytest.approx(float(listed[2]), abs=1e-6)
    assert (
        np.hypot(fastest["pmra"], fastest["pmdec"]) > 5 * fastest["dpmra"]
        and "The strongest variables" in page
    )
    assert "mas/yr" in flows.show_source(job.out, listed[1], job.folder / "mover.png")
    assert "mas a year" in write_showcase(flows.open_run(job.out), job.folder / "epochs.png")[0]
    assert len(flows.export_run(job.out, job.folder / "legacy")) == 2


def test_a_server_laid_out_as_the_public_archive_gives_the_catalog_of_one_local_tree(job, file_server):
    shutil.rmtree(job.coadds)
    tile = TILES[0]
    truth = simulate_epochs(job.folder, [tile], size=96, every=3)
    truth = truth.filter(truth["clean"]).select(["ra", "dec", "pmra", "pmdec", "parallax", "ref_mjd"])
    pq.write_table(truth, gaia := job.folder / "gaia.parquet")
    public, bits = job.folder / "public", np.zeros(40, np.uint8)
    shutil.copytree(job.coadds / "fulldepth", public / "unwise/neo11/fulldepth")
    for number, folder in enumerate(sorted(job.coadds.glob("e0*"))):
        for file in folder.rglob("*-w?-*"):
            band = int(file.name.split("-")[2][1])
            own = number + 20 * (number > 5) + (band == 2 and number > 1)  # a long gap, and W2 out of step
            bits[own] |= band
            (copy := public / f"temp/neo11/e{own:03d}" / file.relative_to(folder)).parent.mkdir(
                parents=True, exist_ok=True
            )
            shutil.copy(file, copy)
        for file in folder.rglob("*-msk*"):
            file.unlink()
    Table({"COADD_ID": [tile], "EPOCH_BITMASK": [bits]}).write(
        public / "temp/neo11/time_resolved_neo11-atlas.fits"
    )
    file_server.root = public
    trees = [f"{file_server.url}/temp/neo11", f"{file_server.url}/unwise/neo11"]
    job.settings["fit"] = {}
    assert job.run(coadds=trees, tiles=[tile], epochs="all", reference=str(gaia)).done == [tile]

    run = flows.open_run(job.out)
    remote, local = run.tile(tile), to_astropy(fit_tile_epochs(job.coadds, tile, reference=gaia))
    assert remote["lightcurve_epoch"][0].tolist() == [0, 1, 2, 3, 4, 5, 26, 27]
    for name in set(local.colnames) - {"lightcurve_epoch"}:
        np.testing.assert_array_equal(remote[name], local[name], name)
    assert remote.meta["ties"] == local.meta["ties"] and remote.meta["ties"][tile]["motion"]["stars"] > 10
    pq.write_table(truth[1:], gaia)
    with pytest.raises(InputError, match="reference_sha256 was"):
        job.rerun([tile])


def test_light_curves_of_the_last_release_have_unknown_places():
    table = with_light_curves(
        pa.table({"x": [1.0, 2.0]}), {"epoch": np.arange(3), "mjd": np.ones(3)}, CURVE_COLUMNS
    )
    new = to_astropy(upgraded(table))
    assert np.isnan(new["lightcurve_ddec_error"]).all() and new["lightcurve_dra"].shape == (2, 3)
    assert (
        upgraded(table).schema.field("lightcurve").type
        == pa.schema(
            with_light_curves(table.select(["x"]), defaultdict(lambda: np.ones(3)), curve_columns([])).schema
        )
        .field("lightcurve")
        .type
    )


def test_long_light_curves_make_smaller_partitions():
    def partitions(epochs):
        census = Census("1497p015", np.arange(256), np.full(256, 100), 25_600, 0, epochs)
        return len(plan_partitions([[census]], [], 30_000).partitions)

    assert partitions(0) < partitions(23) < partitions(200)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [("ALL", "all"), ("e4-6, 0", (0, 4, 5, 6)), ([7, 2, 7], (2, 7)), (3, (3,)), (None, None)],
)
def test_epochs_are_chosen_by_a_list_or_by_text(given, wanted):
    assert flows.load_survey(coadds="c", tiles="all", out="o", epochs=given).epochs == wanted


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"epochs": "9-4"}, "runs backwards"),
        ({"epochs": []}, "list of epochs"),
        ({"epochs": True}, "list of epochs"),
        ({"epochs": [1000]}, "list of epochs"),
        ({"epochs": "all", "epoch": 2}, "only one of"),
    ],
)
def test_wrong_epochs_are_refused(settings, message):
    with pytest.raises(InputError, match=f"epochs: .*{message}"):
        flows.load_survey(coadds="c", tiles="all", out="o", **settings)


def test_a_folder_with_no_epochs_is_refused_before_the_run_starts(sky, tmp_path):
    survey = flows.load_survey(coadds=sky / "coadds", tiles=TILES, out=tmp_path / "run", epochs="all")
    with pytest.raises(InputError, match="has no epochs"):
        flows.run_survey(survey)
    assert not (tmp_path / "run").exists()
