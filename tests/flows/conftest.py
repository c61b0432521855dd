"""One small sky, one Prefect server and one two-worker cluster, shared by all the tests of the flows."""

import contextvars
import fcntl
import json
import os
import shutil
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import flows
from crowdsource_core.validation.simulation.tiles import simulate_tiles
from flows import survey
from flows.services.cluster import connect
from flows.services.prefect_server import own_server
from flows.store.run_folder import RunFolder

RENEW_PRODUCTS = survey._renew_products
TILES = ["1497p015", "1497p030", "1512p015", "1512p030"]
# Four subregions a tile, so that these small tiles take the path of full ones.
FIT = {"subregion_size": 64}
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def pytest_itemcollected(item):
    if {"prefect", "client", "spawn"} & set(item.fixturenames):
        item.add_marker(pytest.mark.slow)
    if {"prefect", "client"} & set(item.fixturenames):
        item.add_marker(pytest.mark.xdist_group("cluster"))  # one process starts the servers, once


@pytest.fixture(scope="session")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    simulate_tiles(folder, TILES, size=128, centre=(150.5, 2.27))
    return folder


@pytest.fixture
def with_products(prefect, monkeypatch):
    """Runs end with their report and maps, as those of the commands that tests spawn always do."""
    monkeypatch.setattr(survey, "_renew_products", RENEW_PRODUCTS)


@pytest.fixture(scope="session")
def prefect(environment):
    """A client of a full Prefect server, which every run then reports to."""
    environment.setattr(
        survey, "_renew_products", lambda folder: None
    )  # a report takes longer than these runs
    environment.setenv("PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS", "2")
    with own_server(full=True) as (url, password, _):
        from prefect.client.orchestration import get_client
        from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings

        environment.setenv("PREFECT_API_URL", url)
        environment.setenv("PREFECT_API_AUTH_STRING", password)
        settings = {PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: password}
        with temporary_settings(settings), get_client(sync_client=True) as client:
            yield client


@pytest.fixture(scope="session")
def client(environment, tmp_path_factory):
    """Its keys are where a driver looks for those of a scheduler that it is to join."""
    keys = tmp_path_factory.mktemp("keys") / "tls"
    subprocess.run(
        [Path(__file__).parents[2] / "deploy/make-certificates.sh", keys], check=True, capture_output=True
    )
    environment.setenv("TLS_DIR", str(keys))
    tls = {"ca_file": keys / "ca.pem", "cert": keys / "cert.pem", "key": keys / "key.pem"}
    settings = flows.Cluster(workers=2, dashboard="127.0.0.1:0", tls=tls)
    with connect(settings, tmp_path_factory.mktemp("logs")) as client:
        yield client


class Job:
    """A survey.toml, a private copy of the coadds to damage, and the ways to run them."""

    tiles = TILES

    def __init__(self, folder, sky, scheduler):
        self.folder = folder
        self.coadds = Path(shutil.copytree(sky / "coadds", folder / "coadds"))
        self.out = folder / "run"
        self.config = folder / "survey.toml"
        self.settings = {"coadds": "coadds", "tiles": TILES, "out": "run", "fit": dict(FIT)}
        self.cluster = {"scheduler": scheduler, "retry_seconds": 0.05, "dashboard": "127.0.0.1:0"}

    def write_config(self):
        self.config.write_text("\n".join(_dotted(self.settings | {"cluster": self.cluster})))
        return self.config

    def run(self, **overrides):
        return flows.run_survey(flows.load_survey(self.write_config(), **overrides))

    @contextmanager
    def running(self, **overrides):
        """The future of a run that goes on beside the block."""
        with ThreadPoolExecutor() as pool:
            yield pool.submit(contextvars.copy_context().run, partial(self.run, **overrides))

    def rerun(self, tiles=None):
        return flows.rerun_tiles(self.out, tiles, flows.load_survey(self.write_config()).cluster)

    def image(self, tile):
        return self.coadds / tile[:3] / tile / f"unwise-{tile}-w2-img-m.fits"

    @contextmanager
    def stalled(self, tile):
        """Reading this tile blocks, as on a dead file server, until the block ends."""
        file = self.image(tile)
        saved = file.rename(self.folder / f"{tile}.saved")
        os.mkfifo(file)
        pipe = os.open(file, os.O_RDWR)
        try:
            yield
        finally:
            saved.replace(file)
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 2**20)
            os.write(pipe, file.read_bytes())
            os.close(pipe)

    def wait_for_tables(self, count):
        wait_until(lambda: len(RunFolder(self.out).tiles_with_tables()) >= count)

    def catalog(self, run=None):
        """The bytes of every data file of the catalog."""
        root = (run or self.out) / "catalog"
        files = [root / "tiles.json", *(file for file in root.glob("*/dataset/**/*") if file.is_file())]
        return {str(file.relative_to(root)): file.read_bytes() for file in files}


def _dotted(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key} = {json.dumps(value)}"


@pytest.fixture
def job(tmp_path, sky, prefect, client):
    client.wait_for_workers(2, timeout=60)
    return Job(tmp_path, sky, client.scheduler.address)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory, sky, prefect, client):
    """A finished job that nothing went wrong in."""
    job = Job(tmp_path_factory.mktemp("undisturbed"), sky, client.scheduler.address)
    assert job.run().done == TILES
    return job


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if not shutil.which("mount") or subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk]).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield disk, lambda size: subprocess.run(["mount", "-o", f"remount,size={size}", disk], check=True)
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    expect.set_options(timeout=120_000)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as browser,
    ):
        page = browser.new_page()
        page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
        yield page


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return result


@pytest.fixture(name="wait_until", scope="session")
def wait_until_fixture():
    return wait_until


@pytest.fixture
def spawn(environment, tmp_path):
    """Starts commands, each in a process group of its own that ends with the test."""
    processes = []

    def start(*command, **variables):
        log = tmp_path / f"process-{len(processes)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [str(word) for word in command],
                env={
                    name: str(value) for name, value in (os.environ | variables).items() if value is not None
                },
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        process.output = log.read_text
        processes.append(process)
        return process

    yield start
    for process in reversed(processes):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(process.args, process.output(), sep="\n")
