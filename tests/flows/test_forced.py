"""`crowdsource force` with no --tile."""

import shutil

import numpy as np
import pytest

import flows
from crowdsource_core.errors import InputError
from crowdsource_core.unwise import force_tile, primary_tile, read_catalog
from flows.cli import main


@pytest.fixture
def targets(job, sky):
    truth = read_catalog(sky / "truth.parquet").to_pandas().nlargest(40, "flux_w1")
    lines = [
        f"star {i},{ra},{dec}" for i, (ra, dec) in enumerate(zip(truth["ra"], truth["dec"], strict=True))
    ]
    (job.folder / "stars.csv").write_text("\n".join(["name,ra,dec", *lines, "blank,,"]))
    return job.folder / "stars.csv", np.append(primary_tile(truth["ra"], truth["dec"]), "")


def command(job, file, *more):
    options = ["--coadds", job.coadds, "--out", job.folder / "out.parquet", "--config", job.write_config()]
    return main(["force", *map(str, (file, *options, *more))])


def test_each_position_is_measured_in_its_tile_and_a_failure_is_made_good(job, targets, capsys):
    (file, owners), out, (good, bad) = targets, job.folder / "out.parquet", job.tiles[:2]
    sound = job.image(bad).read_bytes()
    job.image(bad).write_bytes(sound[:3000])
    assert command(job, file) == 1
    assert str(job.image(bad)) in (said := capsys.readouterr().err) and f"1 tile failed ({bad})" in said
    table = flows.read_table(out)
    assert table["coadd_id"].tolist() == owners.tolist() and set(job.tiles) < set(owners)
    assert (flows.has_flag(table, "NO_DATA") == np.isin(owners, [bad, ""])).all()

    job.image(bad).write_bytes(sound)
    hidden = job.image(good).rename(job.folder / "hidden")  # it is not measured again
    assert command(job, file) == 0 and not (job.folder / "out.parquet.tiles").exists()
    hidden.rename(job.image(good))
    table = read_catalog(out)
    for tile in job.tiles:
        alone = force_tile(file, job.coadds, tile)
        assert table.schema.equals(alone.schema)
        assert table.to_pandas()[owners == tile].equals(alone.to_pandas()[owners == tile])
    assert table["id"][-1].as_py() == "blank" and flows.has_flag(table, "OFF_IMAGE").sum() == 1


def test_results_for_other_positions_are_not_used(job, targets):
    file, owners = targets
    shutil.rmtree(job.image(job.tiles[0]).parent)
    assert command(job, file) == 1
    header, *lines = file.read_text().splitlines()
    file.write_text("\n".join([header, lines[np.argmax(owners == job.tiles[1])]]))
    assert command(job, file) == 0 and read_catalog(job.folder / "out.parquet")["row"].to_pylist() == [0]


def test_light_curves_keep_each_positions_epochs_together(job, targets):
    for epoch in ("e000", "e003"):
        shutil.copytree(job.coadds, job.folder / epoch)
    for epoch in ("e000", "e003"):
        (job.folder / epoch).rename(job.coadds / epoch)
    assert command(job, targets[0], "--epochs", "all") == 0
    table = read_catalog(job.folder / "out.parquet")
    assert table["epoch"].to_pylist() == [0, 3] * 40 + [-1]
    assert table["row"].to_pylist() == [*np.arange(40).repeat(2), 40]


def test_a_folder_in_the_way_is_left_alone(tmp_path):
    (tmp_path / "out.fits.tiles").mkdir()
    with pytest.raises(InputError, match="is in the way"):
        flows.force_positions({"ra": [1], "dec": [2]}, tmp_path, tmp_path / "out.fits")


def test_no_positions_need_no_cluster(tmp_path):
    assert flows.force_positions({"ra": [], "dec": []}, tmp_path, tmp_path / "out.fits") == {}
    assert len(read_catalog(tmp_path / "out.fits")) == 0
