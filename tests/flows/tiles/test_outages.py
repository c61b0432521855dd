"""An outage of the coadds' server pauses the run, and costs no tile anything."""

import threading

import pytest

import flows
from crowdsource_core.io import remote
from flows.tiles import downloads, outage


@pytest.fixture
def server(job, file_server, client):
    file_server.root, job.settings["coadds"], job.cluster["retries"] = job.coadds, file_server.url, 0
    # Workers leave even the shortest wait to the driver, as they do one of minutes.
    client.run(lambda: setattr(downloads, "_LONGEST_PAUSE", 0))
    yield file_server
    client.run(lambda usual=downloads._LONGEST_PAUSE: setattr(downloads, "_LONGEST_PAUSE", usual))


def waiting(job):
    return (job.out / "run.json").exists() and flows.read_status(job.out).waiting


def test_the_run_waits_as_it_is_asked_to_and_says_so(job, undisturbed, server, wait_until):
    server.fault, server.retry_after = lambda path, nth: 503, "1"
    with job.running() as run:
        try:
            wait_until(lambda: waiting(job) and len(server.requests) >= 5)
            status, times = flows.read_status(job.out), [time for _, time in server.requests]
        finally:
            server.fault = lambda path, nth: None
        assert run.result().done == job.tiles
    assert "Waiting: downloads are paused until" in str(status) and "HTTP 503" in str(status)
    assert not status.failed
    # Each of the two workers may ask once before it hears of the outage.
    assert len(times) <= 2 + (times[-1] - times[0])
    assert job.catalog() == undisturbed.catalog()


def test_a_long_outage_stops_the_run_with_status_1(job, undisturbed, server, client, capsys):
    from flows.cli import main

    client.run(lambda: setattr(downloads, "_LONGEST_PAUSE", 10))
    server.fault, server.retry_after, job.cluster["outage_seconds"] = lambda path, nth: 503, "300", 2
    assert main(["run", "--config", str(job.write_config())]) == 1
    assert "the server has been unavailable for 2 s" in capsys.readouterr().err
    assert len(server.requests) <= 2
    assert flows.read_status(job.out).pending == job.tiles

    server.fault = lambda path, nth: None
    assert job.rerun().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_server_that_comes_and_goes_fails_no_tile(job, undisturbed, server):
    server.fault = lambda path, nth: "cut" if "w2-img" in path and nth == 1 else None
    assert job.run().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_workers_are_free_while_they_download(job, undisturbed, server, client, wait_until):
    go = threading.Event()
    server.fault = lambda path, nth: None if go.wait(100) else 500
    with job.running() as run:
        try:
            wait_until(lambda: server.requests)
            for worker in client.nthreads():
                assert client.submit(abs, -1, workers=[worker], pure=False).result(timeout=30) == 1
        finally:
            go.set()
        assert run.result().done == job.tiles
    assert job.catalog() == undisturbed.catalog()


def test_a_server_that_refuses_connections_is_an_outage(file_server):
    file_server.shutdown()
    file_server.server_close()
    assert isinstance(outage.probe_file(f"{file_server.url}/file"), remote.Unavailable)


def test_a_second_run_takes_the_coadds_from_the_cache(job, undisturbed, server):
    job.cluster["cache_dir"] = "cache"
    job.run(out=job.folder / "first")
    assert len(server.requests) == 9 * len(job.tiles)
    job.run()
    assert len(server.requests) == 9 * len(job.tiles)
    assert job.catalog() == undisturbed.catalog()
