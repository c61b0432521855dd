"""When nothing can progress, the run gets the cluster going again or stops with the reason."""

import json
import os
import signal
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from distributed import WorkerPlugin

import flows
from crowdsource_core.errors import InputError
from flows.merge import seams
from flows.services import cluster, dask_internals
from flows.tiles import watchdog

DEPLOY = Path(__file__).parents[3] / "deploy"


class Pause(WorkerPlugin):
    """Has Dask pause a worker at its idle size, as it does on a cluster with too little memory."""

    name = "pause"

    def setup(self, worker):
        worker.memory_manager.memory_pause_fraction = 1e-6
        worker.memory_manager._maybe_pause_or_unpause(worker, worker.monitor.get_process_memory())

    def teardown(self, worker):
        worker.memory_manager.memory_pause_fraction = 1
        worker.memory_manager._maybe_pause_or_unpause(worker, 0)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(watchdog, "_PAUSE_SECONDS", 0.5)
    monkeypatch.setattr(watchdog, "_INSPECT_SECONDS", 0.2)


def test_paused_workers_are_restarted(job, undisturbed, client, quick, caplog):
    client.run(lambda dask_worker: Pause().setup(dask_worker))
    before = set(client.run(os.getpid).values())
    assert job.run().done == job.tiles
    assert not before & set(client.run(os.getpid).values())
    assert job.catalog() == undisturbed.catalog()


def test_workers_that_pause_again_stop_the_run(job, undisturbed, client, quick, monkeypatch):
    monkeypatch.setattr(watchdog, "_MOST_RESTARTS", 1)
    client.register_plugin(Pause())
    try:
        with pytest.raises(flows.RunStopped, match="keep pausing for want of memory"):
            job.run()
    finally:
        client.unregister_worker_plugin("pause")
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_too_little_memory_is_refused_before_any_tile(job, client):
    with pytest.raises(InputError, match=r"workers = 4096 gives each .* but a tile needs 1.25 GB"):
        job.run(cluster={"workers": 4096})

    def set_limits(limit, dask_scheduler):
        for worker in dask_scheduler.workers.values():
            usual, worker.memory_limit = worker.memory_limit, limit
        return usual

    usual = client.run_on_scheduler(set_limits, 560_000_000)
    try:
        with pytest.raises(InputError, match=r"each worker has 0.56 GB"):
            job.run()
    finally:
        client.run_on_scheduler(set_limits, usual)
    assert flows.read_status(job.out).pending == job.tiles


@contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def test_no_worker_and_then_a_frozen_scheduler(job, undisturbed, spawn, wait_until, quick, monkeypatch):
    contact, usual = job.folder / "scheduler.json", job.cluster["scheduler"]
    options = "--port", 0, "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact
    scheduler = spawn(DEPLOY / "dask-scheduler.sh", *options)
    address = json.loads(wait_until(lambda: contact.exists() and contact.read_text()))["address"]
    job.cluster |= {"scheduler": address, "stall_seconds": 1}
    with pytest.raises(flows.RunStopped, match=r"nothing has progressed for 1 s \(there is no worker\)"):
        job.run()

    monkeypatch.setattr(dask_internals, "_ANSWER_SECONDS", 1)
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with job.running(cluster={"stall_seconds": 5}) as run:
        wait_until(lambda: flows.read_status(job.out).waiting == "there is no worker")
        with frozen(scheduler.pid):
            with pytest.raises(flows.RunStopped, match="the scheduler does not answer"):
                run.result(timeout=120)
            with pytest.raises(InputError, match=r"cannot connect .*(does not answer|Timed out)"):
                job.rerun()

    job.cluster |= {"scheduler": usual, "stall_seconds": None}
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_merge_that_hangs_is_stopped(job, undisturbed, client, quick):
    job.run()
    client.run(lambda: setattr(seams, "_reconcile", lambda *_: threading.Event().wait()))
    settings = flows.Cluster(scheduler=job.cluster["scheduler"], timeout_seconds=2, stall_seconds=2)
    with pytest.raises(flows.RunStopped, match=r"merge-seams-\S+ hangs"):
        flows.merge_run(job.out, settings)
    client.wait_for_workers(2, timeout=60)
    assert flows.merge_run(job.out, flows.Cluster(scheduler=settings.scheduler)).catalog_is_current
    assert job.catalog() == undisturbed.catalog()
