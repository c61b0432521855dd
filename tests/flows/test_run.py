import json

import pyarrow.parquet as pq
import pytest

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise.coadds.reading import read_coadds
from crowdsource_core.unwise.tile import fit_tile
from flows.cli import main
from flows.store.run_folder import RunFolder


def modification_times(run):
    return {file.stem: file.stat().st_mtime_ns for file in run.glob("tiles/*/*")}


def test_a_run_leaves_its_plan_its_tables_and_its_catalog(undisturbed):
    out = undisturbed.out
    assert {path.name for path in out.iterdir()} == {
        ".lock",
        ".verified",
        "ids",
        "run.json",
        "logs",
        "tiles",
        "previews",
        "footprints",
        "catalog",
    }
    assert (out / "tiles/149/1497p015.parquet").exists()
    plan = json.loads((out / "run.json").read_text())
    assert (plan["format_version"], plan["tiles"]) == (1, undisturbed.tiles)
    assert plan["settings"]["psf"]["w1"].startswith("built-in")


def test_the_cluster_gives_the_rows_that_one_process_does(undisturbed):
    settings = FitSettings(**undisturbed.settings["fit"])
    alone = fit_tile(read_coadds(undisturbed.coadds, "1497p015"), settings).table
    staged = pq.read_table(RunFolder(undisturbed.out).table("1497p015"))
    assert len(alone) > 100
    assert staged.to_pandas().equals(alone.to_pandas())


def test_a_cutout_of_one_subregion_needs_no_staging(job):
    job.run(tiles="1497p015", fit={"subregion_size": 512})
    alone = fit_tile(read_coadds(job.coadds, "1497p015")).table
    assert pq.read_table(RunFolder(job.out).table("1497p015")).to_pandas().equals(alone.to_pandas())


def test_tasks_are_named_by_stage_and_tile_and_then_forgotten(job, client, wait_until):
    job.run()
    keys = client.run_on_scheduler(lambda dask_scheduler: [str(t[0]) for t in dask_scheduler.transition_log])
    for stage in ("stage", "calibrate", "fit", "stitch"):
        assert any(key.startswith(f"{stage}-1512p030") for key in keys)
    wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: not dask_scheduler.tasks), 30)


def test_running_again_fits_only_what_is_new(job, undisturbed):
    job.run(tiles=job.tiles[:3])
    before = modification_times(job.out)
    assert job.run().done == job.tiles
    assert before.items() < modification_times(job.out).items()
    assert job.catalog() == undisturbed.catalog()


def test_rerun_fits_named_tiles_even_if_they_are_done(job, undisturbed):
    job.run()
    before = modification_times(job.out)
    assert job.rerun("1512p015").catalog_is_current
    assert dict(modification_times(job.out).items() - before.items()).keys() == {"1512p015"}
    assert job.catalog() == undisturbed.catalog()
    with pytest.raises(InputError, match="0000p000 is not a tile of this run"):
        job.rerun("0000p000")


def test_a_failed_second_fit_keeps_the_first(job, undisturbed):
    job.run()
    job.image("1512p015").unlink()
    assert list(job.rerun("1512p015").failed) == ["1512p015"]
    assert job.catalog() == undisturbed.catalog()


def test_changed_settings_are_refused_with_the_difference(undisturbed):
    with pytest.raises(InputError, match=r"\(fit.threshold was 5.0, now 7.0\)"):
        undisturbed.run(fit={"threshold": 7})
    with pytest.raises(InputError, match=r'bands was \["w1", "w2"\], now \["w1"\]'):
        undisturbed.run(bands=["w1"])


def test_settings_may_change_until_a_tile_is_done(job, undisturbed):
    assert not job.run(coadds=job.folder.parent).done
    job.run()
    assert job.catalog() == undisturbed.catalog()


def test_a_folder_takes_one_run_at_a_time(undisturbed):
    with RunFolder(undisturbed.out).claim():
        assert flows.read_status(undisturbed.out).running
        for second in (undisturbed.run, undisturbed.rerun, lambda: flows.merge_run(undisturbed.out)):
            with pytest.raises(InputError, match="in use by another run"):
                second()
        assert (undisturbed.out / "staging").is_dir()


def test_prefect_shows_the_log_the_progress_and_the_failed_tiles(job, prefect, wait_until):
    from prefect.client.schemas.filters import FlowRunFilter, LogFilter
    from prefect.exceptions import PrefectHTTPStatusError

    job.image("1497p030").unlink()
    job.run(out=job.folder / "{shown}")

    (run,) = prefect.read_flow_runs(flow_run_filter=FlowRunFilter(name={"any_": ["{shown}"]}))
    assert run.state.is_failed()
    assert "1 of 4 tiles failed" in run.state.message
    artifacts = {
        a.type: a for a in prefect.read_artifacts(flow_run_filter=FlowRunFilter(id={"any_": [run.id]}))
    }
    assert artifacts["progress"].data == 100
    (row,) = json.loads(artifacts["table"].data)
    assert (row["tile"], row["cause"]) == ("1497p030", "no such file")
    sources = flows.read_status(job.folder / "{shown}").rows["sources"]
    assert f"{sources:,} sources" in (said := artifacts["markdown"].data) and "{shown}/catalog" in said
    with pytest.raises(PrefectHTTPStatusError, match="Validation failed"):  # as "Quick run" does
        prefect.create_flow_run_from_deployment(run.deployment_id)
    of_run = LogFilter(flow_run_id={"any_": [run.id]})
    wait_until(lambda: any("1497p030 failed" in log.message for log in prefect.read_logs(of_run)))


def test_the_real_cutout_gives_a_catalog(job, shared_data):
    options = ["--coadds", shared_data / "unwise_1866p257/fulldepth", "--tiles", "1866p257", "--out", job.out]
    assert main(["run", *map(str, options), "--scheduler", job.cluster["scheduler"]]) == 0
    assert len(pq.read_table(job.out / "catalog/objects/dataset")) >= 3


def test_the_astrometry_table_is_applied_and_is_part_of_the_recipe(job):
    table, tile = job.folder / "crpix.csv", "1497p015"
    table.write_text(
        f"coadd_id,crpix1_w1,crpix2_w1,crpix1_w2,crpix2_w2\n{tile},1024.56,1024.47,1024.45,1024.57"
    )
    job.settings["astrometry"] = table.name
    with pytest.raises(InputError, match=r"crpix.csv: has no row for 1497p030"):
        job.run()
    assert not job.out.exists()

    job.run(tiles=tile)
    job.rerun(tile)
    alone = fit_tile(
        read_coadds(job.coadds, tile, astrometry=table), FitSettings(**job.settings["fit"])
    ).table
    assert pq.read_table(RunFolder(job.out).table(tile)).to_pandas().equals(alone.to_pandas())

    table.write_text(table.read_text().replace("56", "55"))
    with pytest.raises(InputError, match="astrometry_sha256 was"):
        job.rerun(tile)
