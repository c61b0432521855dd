"""A worker that is cut off goes on with its task while another repeats it, in any order."""

import pytest

import flows
from crowdsource_core.fit import driver
from flows.planning import plan_run
from flows.store import kept_images
from flows.store.run_folder import discard
from flows.tiles import graph
from flows.tiles import job as tile_job
from flows.tiles.attempt import Attempt

TILE = "1497p015"


def fit(attempt, staged):
    calibration = graph.run_stage(driver.calibrate, attempt, staged)
    return [graph.run_stage(driver.fit, attempt, staged, i, calibration) for i in range(staged.subregions)]


def files_of(folder):
    files = [folder.table(TILE), *folder.images(TILE).rglob("c.*")]
    return {file: file.read_bytes() for file in files}


@pytest.fixture
def attempt(job):
    work = plan_run(flows.load_survey(job.write_config()))
    with work.folder.claim():
        yield Attempt(TILE, "one", work.recipe, work.folder.path, keep_images=True), work.folder


def test_a_second_staging_leaves_the_first_ones_images_alone(attempt):
    attempt, _ = attempt
    images = attempt.scratch / graph.stage(attempt).folder
    before = {file: file.stat().st_mtime_ns for file in images.rglob("*")}
    graph.stage(attempt)
    assert before and {file: file.stat().st_mtime_ns for file in images.rglob("*")} == before


def test_a_done_tile_leaves_no_staged_file(attempt):
    attempt, folder = attempt
    staged = graph.stage(attempt)
    graph.run_stage(driver.stitch, attempt, staged, *fit(attempt, staged))
    assert folder.table(TILE).exists() and not list(folder.staging.iterdir())


@pytest.mark.parametrize("stumbles", [False, True])
def test_a_writer_that_is_overtaken_delivers_nothing(attempt, monkeypatch, stumbles):
    attempt, folder = attempt
    staged = graph.stage(attempt)
    parts, delivered = fit(attempt, staged), {}

    def write_late(path, *arguments):
        monkeypatch.undo()
        graph.run_stage(driver.stitch, attempt, staged, *parts)
        delivered.update(files_of(folder))
        path.mkdir(parents=True)  # as Zarr does: a group that lacks what it wrote before the discarding
        if stumbles:
            raise FileExistsError(path)

    monkeypatch.setattr(kept_images, "write_images", write_late)
    with pytest.raises(FileNotFoundError):
        graph.run_stage(driver.stitch, attempt, staged, *parts)
    assert len(delivered) == 5 and files_of(folder) == delivered


def test_a_tile_whose_files_the_other_writer_cleared_uses_no_retry(job, undisturbed, client):
    def clear_once(marker=job.folder / "cleared"):
        usual = tile_job.deliver

        def deliver(attempt, *arguments):
            if attempt.tile == "1497p015" and not marker.exists():
                marker.touch()
                discard(attempt.scratch)
                attempt.scratch.mkdir()  # as Zarr's next write does
                (attempt.scratch / "preview.npz").read_bytes()
            return usual(attempt, *arguments)

        tile_job.deliver = deliver

    client.run(clear_once)
    assert job.run(cluster={"retries": 0}).done == job.tiles
    assert (job.folder / "cleared").exists()
    assert job.catalog() == undisturbed.catalog()
