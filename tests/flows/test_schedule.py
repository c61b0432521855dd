import signal

import fsspec
import lsdb
import pytest
from astropy.io import fits
from moto.server import ThreadedMotoServer
from upath import UPath

import flows
from crowdsource_core.errors import InputError
from flows.planning import plan_run
from flows.schedule import dated_runs, scheduled_flow, scheduled_rerun_flow
from flows.store.files import locked
from flows.store.published import Store
from flows.store.run_folder import RunFolder


@pytest.fixture
def s3(monkeypatch):
    """A mock on loopback, which the processes that a test starts find too."""
    (mock := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    settings = {"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b", "EC2_METADATA_DISABLED": "true"}
    settings["ENDPOINT_URL"] = "http://{}:{}".format(*mock.get_host_and_port())
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    yield
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    mock.stop()


def finished_runs(out):
    return [run for run in dated_runs(out) if flows.read_status(run).catalog_is_current]


def mirror(job, tile):
    with fits.open(
        job.image(tile).with_name(job.image(tile).name.replace("w2", "w1")), mode="update"
    ) as hdus:
        hdus[0].data[:] = hdus[0].data[::-1].copy()


def test_a_schedule_lives_through_two_releases(job, undisturbed, prefect, spawn, wait_until, s3):
    store, changed = Store("s3://releases/unwise"), job.tiles[1]
    store.filesystem.mkdir("releases")
    job.settings["publish"] = store.url
    serving = spawn("crowdsource", "schedule", "--config", job.write_config(), "--cron", "* * * * * */10")
    wait_until(lambda: store.exists("latest") or serving.poll() is not None)
    first = store.latest()
    mirror(job, changed)
    wait_until(lambda: len(list(job.out.glob("*/release.json"))) == 2 or serving.poll() is not None)
    serving.send_signal(signal.SIGINT)
    serving.wait()

    old, new = map(RunFolder, dated_runs(job.out))
    assert job.catalog(old.path) == undisturbed.catalog()
    assert [tile for tile in job.tiles if not old.table(tile).samefile(new.table(tile))] == [changed]
    said = [each.data for each in prefect.read_artifacts() if each.key == "comparison"]
    assert any(f"{changed}  " in text and "changed: w1-img-m" in text for text in said)
    assert prefect.read_deployment_by_name("scheduled-rerun/survey").parameters == {"config": str(job.config)}
    for address, run in ((f"{store.url}/versions/{first}", old), (store.url, new)):
        ids = [
            set(lsdb.open_catalog(UPath(each), columns=["unwise_objid"]).compute()["unwise_objid"])
            for each in (address, run.catalog)
        ]
        assert ids[0] == ids[1] >= set(flows.open_run(address).tile(changed)["unwise_objid"]) != set()

    second, versions = store.latest(), store.path("versions")
    (third := job.folder / "third").mkdir()
    job.run(out=third, previous=new.path)
    publishing = spawn("crowdsource", "publish", third, store.url)
    while len(store.filesystem.ls(versions, refresh=True)) < 3 and publishing.poll() is None:
        pass
    publishing.kill()
    assert publishing.wait() == -signal.SIGKILL and store.latest() == second
    assert len(lsdb.open_catalog(UPath(store.url)).compute()) == len(ids[1])
    assert flows.publish_run(third, store.url).endswith(store.latest()) and store.latest() != second


def test_a_firing_finishes_the_interrupted_run_and_makes_none_until_something_changes(job, undisturbed):
    interrupted = job.out / "2020-01-01T000000"
    job.settings |= {"publish": "public", "keep_runs": 1, "limits": {"lost_share": 0.05}}
    plan_run(flows.load_survey(job.write_config(), out=interrupted))
    scheduled_flow(job.config)
    assert finished_runs(job.out) == [interrupted] and job.catalog(interrupted) == undisturbed.catalog()
    job.image(job.tiles[0]).touch()
    assert scheduled_flow(job.config, return_state=True).name == "Unchanged"

    published = (job.folder / "public/latest").read_text()
    mirror(job, job.tiles[0])
    for _ in range(2):  # and the bad run does not become the measure
        state = scheduled_flow(job.config, return_state=True)
        assert state.is_failed() and f"{job.tiles[0]}: lost_share" in state.message
    assert len(dated_runs(job.out)) == 2 and (job.folder / "public/latest").read_text() == published
    assert job.catalog(interrupted) == undisturbed.catalog()

    del job.settings["limits"]
    scheduled_flow(job.write_config())
    assert len(dated_runs(job.out)) == 1 and not interrupted.exists()
    assert (job.folder / "public/latest").read_text() != published


def test_a_firing_is_skipped_while_another_is_going(job):
    job.out.mkdir()
    with locked(job.out):
        state = scheduled_flow(job.write_config(), return_state=True)
        assert state.name == "Skipped" and state.result() is None  # any other state raises, and logs that
    assert dated_runs(job.out) == []


def test_the_rerun_deployment_takes_only_the_schedules_own_runs(job, undisturbed):
    for name in ("2020-01-01T000000", "2021-01-01T000000"):
        plan_run(flows.load_survey(job.write_config(), out=job.out / name))
    scheduled_rerun_flow(job.config)
    assert finished_runs(job.out) == [job.out / "2021-01-01T000000"]
    with pytest.raises(InputError, match="has no run"):
        scheduled_rerun_flow(job.config, str(undisturbed.out))
