"""A run over epochs, from its settings to its catalog and its report."""

import shutil

import lsdb
import numpy as np
import pyarrow.parquet as pq
import pytest

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise import fit_tile_epochs
from crowdsource_core.validation import simulate_epochs
from flows.merge.partitions import Census, plan_partitions
from flows.products.showcase import write_showcase
from flows.store.run_folder import RunFolder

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
    assert list(rows["lightcurve"].iloc[0]) == ["epoch", "mjd", "flux_w1", "dflux_w1", "flux_w2", "dflux_w2"]
    assert np.sum(rows["flux_w1"] > 1000) == pytest.approx(np.sum(truth["flux_w1"].to_numpy() > 1000), abs=4)

    page = flows.write_report(job.out).read_text()
    assert "Proper motions over 5σ" in page and "The light curves that vary most clearly" in page
    assert "mas a year" in write_showcase(flows.open_run(job.out), job.folder / "epochs.png")[0]
    assert len(flows.export_run(job.out, job.folder / "legacy")) == 2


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
