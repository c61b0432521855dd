"""Nothing that befalls Prefect's server, or lies between it and the driver, harms a run."""

import signal
import socket
import sqlite3
from contextlib import closing, suppress

import psutil
import pytest

import flows
from flows.services import prefect_process


def flow_runs(job_out):
    with closing(sqlite3.connect(job_out / "logs/prefect.db")) as history:
        return history.execute("select name, state_type from flow_run order by created").fetchall()


def test_two_runs_at_once_behind_a_proxy_with_an_unusable_home(job, undisturbed, spawn, file_server):
    """The proxy is the file server, which takes the whole URL as one does."""
    home, other = job.folder / "home", job.folder / "other"
    home.mkdir()
    (other / "logs").mkdir(parents=True)
    for database in (home / "prefect.db", other / "logs/prefect.db"):
        database.write_text("not a database")
    file_server.root = job.coadds
    variables = {"PREFECT_API_URL": None, "PREFECT_HOME": home, "no_proxy": None, "NO_PROXY": None}
    command = "crowdsource", "run", "--config", job.write_config()
    runs = [
        spawn(*command, "--coadds", file_server.url, "--workers", 1, http_proxy=file_server.url, **variables),
        spawn(*command, "--out", other, **variables),
    ]
    assert [run.wait() for run in runs] == [0, 0]
    assert job.catalog() == job.catalog(other) == undisturbed.catalog()
    assert [path.partition("/1")[0] for path, _ in file_server.requests] == [
        "http:/"
    ] * 2 * 36  # each file, and its ETag
    assert "warning" not in runs[0].output()
    assert "Prefect cannot use this history" in runs[1].output()
    assert flow_runs(job.out) + flow_runs(other) == [("run", "COMPLETED"), ("other", "COMPLETED")]
    assert (home / "prefect.db").read_text() == "not a database"


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_run_outlives_its_server(job, undisturbed, spawn, wait_until, fate):
    with job.stalled(job.tiles[-1]):
        run = spawn("crowdsource", "run", "--config", job.write_config(), PREFECT_API_URL=None)
        job.wait_for_tables(1)
        children = psutil.Process(run.pid).children()
        (server,) = (child for child in children if prefect_process.__name__ in child.cmdline())
        server.send_signal(fate)
    wait_until(lambda: "without Prefect" in run.output() and flows.read_status(job.out).catalog_is_current)
    with suppress(psutil.NoSuchProcess):
        server.kill()  # the driver would, but only after leaving it time to save its history
    assert run.wait() == 0
    assert not server.is_running()
    assert run.output().count("warning") == run.output().count("goes on without Prefect") == 1
    assert "Traceback" not in run.output()
    assert job.catalog() == undisturbed.catalog()


def test_a_run_starts_though_the_configured_server_is_down(job, undisturbed, spawn):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        api = f"http://127.0.0.1:{unused.getsockname()[1]}/api"
        run = spawn("crowdsource", "run", "--config", job.write_config(), PREFECT_API_URL=api)
        assert run.wait() == 0
    assert run.output().count("goes on without Prefect") == 1
    assert job.catalog() == undisturbed.catalog()
