"""The scripts of deploy/ on three machines: network namespaces that the test makes, with no route out."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import flows

DEPLOY = Path(__file__).parents[3] / "deploy"
ADDRESSES = {"head": "192.0.2.1", "one": "192.0.2.2", "two": "192.0.2.3"}  # reserved for examples
TILE = "1497p015"

# A worker's preload. It holds each writer of one tile, with its files half written, until `go` exists.
GATE = """
import os, time
from pathlib import Path
from flows.store import kept_images
from flows.tiles import job

def dask_setup(worker):
    write, deliver = kept_images.write_images, job.deliver
    gate, name = Path(os.environ["GATE"]), os.environ["MACHINE"]

    def write_when_told(path, fitted, frame, bands):
        if frame.tile == "1497p015":
            (gate / f"{name}.writing").touch()
            while not (gate / "go").exists():
                time.sleep(0.005)
        write(path, fitted, frame, bands)

    def deliver_and_tell(attempt, *arguments):
        try:
            return deliver(attempt, *arguments)
        finally:
            if attempt.tile == "1497p015":
                (gate / f"{name}.ended").touch()

    kept_images.write_images, job.deliver = write_when_told, deliver_and_tell
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


@pytest.fixture
def machines():
    """The namespace of each machine. A bridge in the head's has a port named after each of the others."""
    if not shutil.which("ip"):
        pytest.skip("needs `ip`, of iproute2, to make network namespaces")
    names, made = {machine: f"crowdsource-{os.getpid()}-{machine}" for machine in ADDRESSES}, []
    try:
        try:
            for name in names.values():
                ip("netns", "add", name)
                made.append(name)
            ip("-n", names["head"], "link", "add", "eth0", "type", "bridge")
            for machine in ("one", "two"):
                peer = "peer", "name", "eth0", "netns", names[machine]
                ip("-n", names["head"], "link", "add", machine, "type", "veth", *peer)
                ip("-n", names["head"], "link", "set", machine, "master", "eth0", "up")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces: {error.stderr.strip()}")
        for machine, name in names.items():
            ip("-n", name, "address", "add", f"{ADDRESSES[machine]}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                ip("-n", name, "link", "set", link, "up")
            assert "default" not in ip("-n", name, "route")
        yield names
    finally:
        for name in made:
            ip("netns", "delete", name)


def test_a_worker_that_is_cut_off_and_comes_back_cannot_spoil_a_tile(
    machines, job, undisturbed, spawn, wait_until
):
    folder, scheduler = job.folder, f"tls://{ADDRESSES['head']}:8786"
    subprocess.run([DEPLOY / "make-certificates.sh", folder / "tls"], check=True, capture_output=True)
    (folder / "gate.py").write_text(GATE)

    def on(machine, *command, **variables):
        shared = {"TLS_DIR": folder / "tls", "GATE": folder, "MACHINE": machine, "PREFECT_API_URL": None}
        return spawn("ip", "netns", "exec", machines[machine], *command, **shared | variables)

    def writers(stage):
        return {file.stem for file in folder.glob(f"*.{stage}")}

    def set_link(machine, state):
        ip("-n", machines["head"], "link", "set", machine, state)

    on(
        "head",
        DEPLOY / "dask-scheduler.sh",
        "--host",
        ADDRESSES["head"],
        DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="11s",
    )
    for machine in ("one", "two"):
        options = "--nworkers", 1, "--host", ADDRESSES[machine], "--preload", folder / "gate.py"
        on(
            machine,
            DEPLOY / "dask-worker.sh",
            scheduler,
            *options,
            DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="60s",
        )
    tls = {"ca_file": "tls/ca.pem", "cert": "tls/cert.pem", "key": "tls/key.pem"}
    job.cluster |= {"scheduler": scheduler, "tls": tls, "retries": 0}
    run = on("head", "crowdsource", "run", "--config", job.write_config(), "--keep-images")

    (first,) = wait_until(lambda: writers("writing"))
    job.wait_for_tables(3)
    listening = ip(
        "netns", "exec", machines["head"], "ss", "--listening", "--tcp", "--numeric", "--no-header"
    )
    ports = {line.split()[3] for line in listening.splitlines()}
    assert {port for port in ports if not port.startswith("127.")} == {f"{ADDRESSES['head']}:8786"}
    set_link(first, "down")
    wait_until(lambda: len(writers("writing")) == 2)  # the scheduler has given its work away
    assert not writers("ended")
    (folder / "go").touch()
    set_link(first, "up")

    assert run.wait(timeout=180) == 0
    assert writers("ended") == {"one", "two"}
    assert job.catalog() == undisturbed.catalog()
    assert all(
        np.isfinite(image).all() and image.any() for image in flows.open_run(job.out).images(TILE).values()
    )
    assert not (job.out / "staging").exists()
