"""The tiles in Prefect's UI."""

import os
import re

from playwright.sync_api import expect
from prefect.client.schemas.filters import FlowRunFilter

import flows
from crowdsource_core.unwise import tile_ids
from flows.tiles.work import State
from flows.watch import batches

FAILING, HELD = "1497p030", "1512p030"


def task_runs(prefect, name):
    return {
        run.name: run for run in prefect.read_task_runs(flow_run_filter=FlowRunFilter(name={"any_": [name]}))
    }


def test_the_ui_shows_each_tile_and_cancels_the_run(job, undisturbed, prefect, page, spawn, wait_until):
    job.settings["out"], job.out = "watched", job.folder / "watched"
    whole = job.image(FAILING).read_bytes()
    job.image(FAILING).unlink()
    with job.stalled(HELD):
        run = spawn("crowdsource", "run", "--config", job.write_config())
        wait_until(
            lambda: FAILING in (shown := task_runs(prefect, "watched")) and shown[FAILING].state.is_failed()
        )
        job.wait_for_tables(1)
        page.set_viewport_size({"width": 1400, "height": 1100})
        page.goto(re.search(r"Prefect UI: (\S+)", run.output())[1])
        page.locator("input[type=password]").fill(os.environ["PREFECT_API_AUTH_STRING"])
        page.keyboard.press("Enter")
        page.get_by_role("tab", name="Task Runs").click()
        for tile in job.tiles:
            expect(page.get_by_role("link", name=tile)).to_be_visible()
        page.screenshot(path=job.folder / "prefect.png")
        page.get_by_role("button", name="Open menu").first.click()
        page.get_by_role("menuitem", name="Cancel").click()
        page.get_by_role("alertdialog").get_by_role("button").last.click()
        assert run.wait(timeout=120) == 130
    assert "cancelled in Prefect" in run.output() and "Traceback" not in run.output()
    assert not (job.out / "staging").exists()

    (flow_run,) = prefect.read_flow_runs(flow_run_filter=FlowRunFilter(name={"any_": ["watched"]}))
    shown, done = task_runs(prefect, "watched"), flows.read_status(job.out).done[0]
    assert flow_run.state.is_cancelled() and shown[HELD].state.is_cancelled()
    assert shown[FAILING].state.message == f"{job.image(FAILING)}: no such file"
    written = next(job.out.glob(f"tiles/*/{done}.parquet")).stat().st_mtime
    assert shown[done].state.is_completed()
    assert flow_run.start_time < shown[done].start_time and written <= shown[done].end_time.timestamp()

    job.image(FAILING).write_bytes(whole)
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()
    assert prefect.request("GET", "/artifacts/failed-tiles/latest").json()["data"] == "[]"


def test_a_large_run_is_shown_in_batches(job, prefect, monkeypatch):
    monkeypatch.setattr(batches, "MOST_BATCHES", 2)
    job.image(FAILING).unlink()
    job.run(out=job.folder / "batched")
    shown = task_runs(prefect, "batched")
    assert {name: run.state.name for name, run in shown.items()} == {
        "1497p015 to 1497p030 (2 tiles)": "Failed",
        "1512p015 to 1512p030 (2 tiles)": "Completed",
        "merge": "Completed",
    }
    assert f"1 of 2 tiles\n{FAILING}: {job.image(FAILING)}" in shown[min(shown)].state.message


def test_the_whole_sky_is_300_batches():
    planned = batches.plan_batches(tile_ids())
    assert list(planned) == list(tile_ids())
    assert 290 < len({batch.name for batch in planned.values()}) <= 300


def test_a_batch_awaits_a_retry_only_when_none_of_it_runs():
    batch, states = batches.Batch("fit tiles", "a to b", 2), []
    for tile, state in zip("ababaa", "rrwdrd", strict=True):
        batch.mark(tile, State(state), "")
        states.append(batch.state)
    assert "".join(states) == "rrrwrd"
