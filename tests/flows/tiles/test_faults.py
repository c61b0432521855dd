"""Whatever goes wrong, a rerun ends in the very catalog that an undisturbed run makes."""

import contextvars
import json
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import WorkerPlugin

import crowdsource_core.unwise.tile
import flows
from crowdsource_core.io import remote
from crowdsource_core.unwise.coadds.reading import load_coadds
from flows.tiles import job as tile_job

VICTIM = "1497p030"


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_truncated_file_fails_its_tile_at_once_and_alone(job, undisturbed):
    whole = job.image(VICTIM).read_bytes()
    job.image(VICTIM).write_bytes(whole[:5000])

    status = job.run()
    failure = status.failed[VICTIM]
    assert (len(status.done), failure.cause, failure.attempts) == (3, "truncated", 1)
    assert failure.reason.startswith(f"{job.image(VICTIM)}: truncated")
    assert "in load_coadds" in failure.traceback
    assert json.loads(job.catalog()["tiles.json"])["missing"] == [VICTIM]

    job.image(VICTIM).write_bytes(whole)
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_sigkill_of_a_worker(job, undisturbed, client, wait_until):
    def victims_worker():
        return next(
            (w for w, keys in client.call_stack().items() if any(VICTIM in key for key in keys)), None
        )

    with ThreadPoolExecutor() as pool:
        with job.stalled(VICTIM):
            run = pool.submit(contextvars.copy_context().run, job.run)
            worker = wait_until(victims_worker)
            os.kill(client.run(os.getpid, workers=[worker])[worker], signal.SIGKILL)
        assert run.result().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_tile_that_kills_its_worker_fails_alone(job, undisturbed, client):
    class CrashOnVictim(WorkerPlugin):
        name = "crash"

        def setup(self, worker):
            def read_or_crash(base, tile, bands):
                if tile == "1497p030":
                    os.kill(os.getpid(), signal.SIGKILL)
                return load_coadds(base, tile, bands)

            tile_job.load_coadds = read_or_crash

        def teardown(self, worker):
            tile_job.load_coadds = load_coadds

    client.register_plugin(CrashOnVictim())
    try:
        status = job.run()
    finally:
        client.wait_for_workers(2, timeout=60)
        client.unregister_worker_plugin("crash")
    assert {tile: failure.cause for tile, failure in status.failed.items()} == {VICTIM: "killed its worker"}
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_tile_that_hangs_on_every_worker_is_timed_out(job, undisturbed, client):
    def hang(*args):
        threading.Event().wait()

    job.run(tiles=[tile for tile in job.tiles if tile != VICTIM])
    client.run(lambda: setattr(crowdsource_core.unwise.tile, "fit_subregion", hang))
    status = job.run(cluster={"timeout_seconds": 6, "retries": 0})
    assert status.failed[VICTIM].cause == "timed out"
    assert "in hang" in status.failed[VICTIM].traceback
    # Both workers were replaced, so neither is still stuck or would hang again.
    client.wait_for_workers(2, timeout=60)
    names = client.run(lambda: crowdsource_core.unwise.tile.fit_subregion.__name__)
    assert list(names.values()) == ["fit_subregion"] * 2
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_sigkill_of_the_whole_run(job, undisturbed, spawn, wait_until):
    last = job.tiles[-1]
    with job.stalled(last):
        run = spawn(
            "crowdsource", "run", "--config", job.write_config(), "--workers", 2, PREFECT_API_URL=None
        )
        job.wait_for_tables(1)
        family = psutil.Process(run.pid).children(recursive=True)
        run.kill()
        wait_until(lambda: all(map(is_gone, family)))
    status = flows.read_status(job.out)
    assert last in status.pending
    assert not status.running

    assert spawn("crowdsource", "rerun", job.out, "--config", job.config).wait() == 0
    assert job.catalog() == undisturbed.catalog()
    assert not (job.out / "staging").exists()


def test_ctrl_c(job, undisturbed, spawn, wait_until):
    with job.stalled(job.tiles[-1]):
        run = spawn("crowdsource", "run", "--config", job.write_config(), "--workers", 1)
        job.wait_for_tables(1)
        family = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait() == 130
        wait_until(lambda: all(map(is_gone, family)))
    assert "Traceback" not in run.output()
    assert not (job.out / "staging").exists()
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_full_disk_stops_the_run_and_loses_nothing(job, undisturbed, small_disk):
    disk, resize = small_disk
    job.out, job.settings["out"] = disk / "run", "disk/run"
    job.run(tiles=job.tiles[:2])
    earlier = job.catalog()

    resize(shutil.disk_usage(disk).used + 100_000)
    with pytest.raises(flows.RunStopped, match=r"staging/.*: the disk is full"):
        job.run()
    status = flows.read_status(job.out)
    assert (len(status.done), status.failed) == (2, {})

    resize(shutil.disk_usage(disk).used + 8_000)
    with pytest.raises(flows.RunStopped, match="the disk is full"):
        flows.merge_run(job.out, flows.Cluster(scheduler=job.cluster["scheduler"]))
    assert job.catalog() == earlier

    resize("100m")
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_server_that_returns_503_and_drops_connections(job, undisturbed, file_server, client):
    faults = {"1497p015-w1-img": 503, "1512p015-w2-img": "cut", "1512p030-msk": "hang up"}

    def falter(path, nth):
        return next((fault for name, fault in faults.items() if name in path and nth == 1), None)

    file_server.root, job.settings["coadds"] = job.coadds, file_server.url
    file_server.fault = lambda path, nth: 503 if VICTIM in path else falter(path, nth)
    client.run(lambda: setattr(remote, "FIRST_PAUSE", 0.001))
    status = job.run(cluster={"retries": 2})
    assert len(status.done) == 3
    assert (status.failed[VICTIM].cause, status.failed[VICTIM].attempts) == ("download failed", 3)

    file_server.fault = falter
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_downloads_are_bounded_across_workers(job, file_server):
    file_server.root, file_server.fault = job.coadds, lambda path, nth: time.sleep(0.02)
    assert job.run(coadds=file_server.url, cluster={"max_downloads": 1}).done == job.tiles
    assert file_server.most_busy == 1
