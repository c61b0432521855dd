"""A run whose coadds change: what is noticed, what is fitted again, and what the ids and the products do."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.io.file_versions import recording
from crowdsource_core.unwise import read_coadds
from crowdsource_core.unwise.coadds.epochs import open_epochs
from crowdsource_core.unwise.coadds.inventory import Inventory, name_in_record
from crowdsource_core.unwise.coadds.reading import write_coadds
from crowdsource_core.validation import simulate_epochs
from flows.cli import main
from flows.store import tile_inputs
from flows.store.ids import read_ledger
from flows.store.run_folder import RunFolder

TILE = "1497p015"


def change(job, how, tile=TILE):
    coadds = read_coadds(job.coadds, tile)
    write_coadds(job.coadds, replace(coadds, image=how(coadds).astype(np.float32)))


def noisier(coadds):
    return coadds.image + np.random.default_rng(1).normal(0, 0.5, coadds.image.shape) / np.sqrt(
        coadds.invvar.clip(1e-9)
    )


def versions(run):
    folder = RunFolder(run)
    return {tile: folder.table_version(tile) for tile in folder.tiles_with_tables()}


def test_only_what_changed_is_fitted_again_and_the_products_follow(job, with_products):
    job.run()
    flows.write_maps(job.out)
    flows.export_run(job.out, legacy := job.folder / "legacy", per_band=True)
    products = [
        job.out / "maps/density.fits",
        job.out / "report.html",
        job.out / "catalog/collection.properties",
    ]
    products += [legacy / f"{TILE}.1.cat.fits"]
    old, before, first = (
        [each.read_bytes() for each in products],
        versions(job.out),
        flows.open_run(job.out).tile(TILE),
    )

    job.image(job.tiles[1]).touch()
    job.coadds = job.coadds.rename(job.folder / "moved")
    assert "not where they were" in str(flows.read_status(job.out))
    job.settings["coadds"] = "moved"
    assert job.run().done == job.tiles and versions(job.out) == before
    shutil.copytree(legacy, before_the_move := job.folder / "before-the-move")
    flows.export_run(job.out, legacy, per_band=True, overwrite=True)
    old[-1] = products[-1].read_bytes()

    stamp = (file := job.image(TILE)).stat()
    change(job, noisier)
    os.utime(file, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    status = flows.read_status(job.out)
    assert (
        status.pending == [TILE] and "w2-img-m" in status.outdated[TILE] and f"{TILE}  changed" in str(status)
    )
    assert job.rerun().done == job.tiles
    assert [tile for tile, version in versions(job.out).items() if version != before[tile]] == [TILE]
    with pytest.raises(InputError, match=f"export {TILE} with --overwrite"):
        flows.export_run(job.out, before_the_move, job.tiles[1:], overwrite=True)
    flows.export_run(job.out, legacy, job.tiles[1:])
    assert all(each.read_bytes() != was for each, was in zip(products, old, strict=True))

    run = flows.open_run(job.out)
    second = run.tile(TILE)
    _, was, now = np.intersect1d(first["unwise_objid"], second["unwise_objid"], return_indices=True)
    assert len(was) > 0.8 * len(first) and abs(first["x"][was] - second["x"][now]).max() < 1.1
    assert min(np.delete(second["unwise_objid"], now)) > max(first["unwise_objid"])
    assert set(np.delete(first["unwise_objid"], was)) <= set(run.lineage(TILE)["old_id"])
    in_catalog = set(pq.read_table(job.out / "catalog/objects/dataset")["unwise_objid"].to_pylist())
    assert all(
        set(run.successors(name)) <= in_catalog | set(second["unwise_objid"][~second["primary"]])
        for name in first["unwise_objid"][first["primary"]]
    )

    job.run(out=job.folder / "fresh")
    fresh = flows.open_run(job.folder / "fresh").tile(TILE)
    for name in set(fresh.colnames) - {"unwise_objid"}:
        np.testing.assert_array_equal(second[name], fresh[name])

    RunFolder(job.out).table(TILE).write_bytes(b"damaged")
    job.rerun()
    assert list(run.tile(TILE)["unwise_objid"]) == list(second["unwise_objid"])
    with pytest.raises(InputError, match="no record of the id"):
        run.successors(f"{TILE}w1w2o9999999")
    (ledger := RunFolder(job.out).ledger(TILE)).write_bytes(b"damaged")
    with pytest.raises(InputError, match=f"{ledger}: damaged"):
        flows.merge_run(job.out, flows.load_survey(job.write_config()).cluster)
    assert ledger.read_bytes() == b"damaged"
    ledger.unlink()
    assert len(read_ledger(RunFolder(job.out), TILE)[0]) == len(second)
    RunFolder(job.out).table(TILE).write_bytes(b"damaged")
    assert read_ledger(RunFolder(job.out), TILE)[1] == 5_000_000


def test_a_run_from_a_previous_one_links_what_holds_and_can_be_compared(job, monkeypatch, capsys):
    job.run(keep_images=True)

    def snapshot():
        return {file: file.read_bytes() for file in job.out.rglob("*") if file.is_file()}

    before, new = snapshot(), job.folder / "next"
    job.coadds = shutil.copytree(job.coadds, job.folder / "release2")
    change(job, lambda coadds: 1.1 * noisier(coadds))
    assert job.run(coadds=job.coadds, out=new, previous=job.out).done == job.tiles
    assert snapshot() == before and flows.open_run(new).images(job.tiles[1])["model"].any()
    shared = [RunFolder(new).table(tile).samefile(RunFolder(job.out).table(tile)) for tile in job.tiles]
    assert shared == [False, True, True, True]

    monkeypatch.setattr(tile_inputs, "digest_of", None)  # no pixel is read again
    assert job.run(coadds=job.coadds, out=new, previous=job.out).done == job.tiles
    capsys.readouterr()
    assert main(["compare", str(job.out), str(new), "--config", str(job.config), "--json"]) == 0
    ((tile, difference),) = json.loads(capsys.readouterr().out)["changed"].items()
    assert tile == TILE and difference["why"] == "changed: w1-img-m, w2-img-m"
    assert difference["flux_shift"]["w1"] == pytest.approx(-0.103, abs=0.02)
    assert "Shift of W1 depth" in (new / "compare.html").read_text()
    with pytest.raises(InputError, match="has given ids of its own"):
        job.run(previous=new)


def test_other_settings_fit_all_again_and_keep_the_ids(job):
    job.settings["tiles"] = [TILE]
    job.run()
    job.run(out=job.folder / "next", previous=job.out, fit={"threshold": 10})
    old, new = (flows.open_run(each).tile(TILE) for each in (job.out, job.folder / "next"))
    _, was, now = np.intersect1d(old["unwise_objid"], new["unwise_objid"], return_indices=True)
    assert 0.9 * len(new) < len(was) <= len(new) < len(old) and abs(old["y"][was] - new["y"][now]).max() < 1.1


def test_an_interrupted_rerun_is_finished_by_a_plain_one(job):
    job.settings["tiles"] = job.tiles[:2]
    job.run()
    before = versions(job.out)
    RunFolder(job.out).request([TILE])  # all that a rerun leaves if it is killed at once
    assert flows.read_status(job.out).pending == [TILE]
    assert job.rerun().done == job.tiles[:2]
    assert [tile for tile, version in versions(job.out).items() if version != before[tile]] == [TILE]


def test_status_asks_a_server_only_if_told_to(job, file_server):
    file_server.root, job.settings["tiles"] = job.coadds, [TILE]
    job.run(coadds=file_server.url)
    change(job, noisier)
    os.utime(job.image(TILE), (2e9, 2e9))
    file_server.requests.clear()
    assert "--ask-server" in str(flows.read_status(job.out)) and not file_server.requests
    assert list(flows.read_status(job.out, ask_server=True).outdated) == [TILE]
    assert job.rerun().done == [TILE] and not flows.read_status(job.out, ask_server=True).outdated


@pytest.mark.parametrize("epochs", ["all", [0, 2]])
@pytest.mark.parametrize("has_full_depth", [True, False])
def test_the_inventory_has_the_files_that_a_fit_reads(tmp_path, epochs, has_full_depth):
    simulate_epochs(tmp_path, [TILE], size=48, every=8)
    base, bands = tmp_path / "coadds", ("w1", "w2")
    for file in [*base.glob("e001/*/*/*w2*"), *base.glob("e002/*/*/*msk*")]:
        file.unlink()
    if not has_full_depth:
        shutil.rmtree(base / "fulldepth")
    with recording() as read:
        list(open_epochs(str(base), TILE, bands, epochs)[0])
    found = Inventory.of(str(base), TILE, bands, epochs).files
    assert {name: each[0] for name, each in found.items()} == {name_in_record(each): each for each in read}
    shutil.copytree(base / "e000", base / "e009")
    assert ("e009/w1-img-m" in Inventory.of(str(base), TILE, bands, epochs).files) == (epochs == "all")


def test_a_published_version_never_changes_and_a_stranger_is_not_replaced(undisturbed, tmp_path):
    run, public = shutil.copytree(undisturbed.out, tmp_path / "run"), tmp_path / "public"
    (run / "catalog/private.txt").write_text("mine")
    version = flows.publish_run(run, public)
    before = {file: file.stat().st_mtime_ns for file in (public / "versions").rglob("*")}
    assert flows.publish_run(run, public) == version
    assert before == {file: file.stat().st_mtime_ns for file in (public / "versions").rglob("*")}
    assert {"report.html", "density.fits", "provenance.json"} <= {file.name for file in before}
    assert not list(public.rglob("private.txt")) and flows.open_run(public).tiles == undisturbed.tiles

    next(public.rglob("manifest.json")).unlink()  # as if it had been interrupted, with one file torn
    (torn := next(public.rglob("density.fits"))).write_bytes(bytes(torn.stat().st_size))
    flows.publish_run(run, public)
    assert fits.getval(torn, "EXTNAME", 1) == "MAP"
    with pytest.raises(InputError, match="holds another catalog"):
        flows.publish_run(run, shutil.copytree(run / "catalog", tmp_path / "theirs"))
    RunFolder(run).table(TILE).unlink()
    with pytest.raises(InputError, match="is not finished"):
        flows.publish_run(run, public)
