"""Loopback is open to every user of a login node, so each server that we start wants a key."""

import os
import pty
import re
import subprocess
from contextlib import suppress

import httpx
import psutil
import pytest
from distributed import Client, Security

import flows
from crowdsource_core.errors import InputError
from flows.services.cluster import connect


def listening_ports(process):
    """Those of a process and its children, which must all be on loopback."""
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    addresses = {
        each.laddr for member in family for each in member.net_connections() if each.status == "LISTEN"
    }
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    return {address.port for address in addresses}


def test_a_default_run_admits_no_one_without_its_keys(job, spawn, wait_until):
    job.cluster = {}
    without = dict.fromkeys(["PREFECT_API_URL", "PREFECT_API_AUTH_STRING", "TLS_DIR"])
    with job.stalled(job.tiles[-1]):
        run = spawn("crowdsource", "run", "--config", job.write_config(), **without)
        job.wait_for_tables(1)
        dashboard = re.search(r"Dask dashboard: (\S+)/survey", run.output())[1]
        workers = httpx.get(f"{dashboard}/info/main/workers.html").raise_for_status().text
        addresses = re.findall(r"(?:tls|tcp)://[\d.]+:\d+", workers)  # the scheduler's comes first
        assert len(set(addresses)) > 1
        assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
        assert {int(address.rpartition(":")[2]) for address in addresses} < listening_ports(run)
        for address, keys in (
            (addresses[0].replace("tls", "tcp"), None),
            (addresses[0], Security.temporary()),
        ):
            with pytest.raises(OSError):
                Client(address, security=keys, timeout=2, set_as_default=False)
        for path in ("hardware", "api/v1/retire_workers", "proxy/1/127.0.0.1/status"):
            assert {httpx.request(verb, f"{dashboard}/{path}").status_code for verb in ("GET", "POST")} == {
                403
            }
        assert "Hardware" not in httpx.get(f"{dashboard}/status").raise_for_status().text

        server, login = re.search(r"Prefect server: (\S+) \(password: in (\S+)\)", run.output()).groups()
        assert httpx.post(f"{server}/api/flow_runs/filter").status_code == 401
        assert os.stat(login).st_mode & 0o077 == 0  # noqa: PTH116
        typed = (
            re.search(r"give: (.*)", run.output())[1]
            + " && COLUMNS=200 prefect flow-run ls && echo $PREFECT_API_AUTH_STRING"
        )
        listed = subprocess.check_output(["bash", "-c", typed], text=True)
        assert "RUNNING" in listed
    assert run.wait() == 0
    password = listed.split()[-1].partition(":")[2]
    assert len(password) > 20 and password not in run.output() and not os.access(login, os.F_OK)
    for file in (path for path in job.out.rglob("*") if path.is_file()):
        assert not re.search(f"{password}|PRIVATE KEY".encode(), file.read_bytes()), file


def test_a_schedules_own_server_shows_its_password_on_a_terminal_and_obeys_it(job, page, wait_until):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_API")}
    (terminal, device), shown = pty.openpty(), bytearray()
    os.set_blocking(terminal, False)
    command = ["crowdsource", "schedule", "--config", job.write_config(), "--cron", "0 0 29 2 *"]

    def printed(pattern):
        with suppress(BlockingIOError):
            shown.extend(os.read(terminal, 2**16))
        return re.search(pattern, shown.decode(errors="replace"))

    def fire():
        typed = printed(r"give: (.*\.sh)")[1] + " && prefect deployment run scheduled-survey/survey"
        return not subprocess.run(["bash", "-c", typed], env=variables, capture_output=True).returncode

    with subprocess.Popen(command, env=variables, stdin=device, stdout=device, stderr=device) as serving:
        try:
            server, password = wait_until(
                lambda: printed(r"Prefect server: (\S+) \(password: (\S+)\)")
            ).groups()
            wait_until(lambda: printed("Serving") and fire())
            page.goto(server)
            page.locator("input[type=password]").fill(password)
            page.keyboard.press("Enter")
            page.get_by_role("link", name="Deployments").first.click()
            page.get_by_text("scheduled-rerun").first.wait_for()
            page.screenshot(path=job.folder / "prefect.png")
            wait_until(lambda: printed("") and any(job.out.glob("*/catalog/tiles.json")))
        finally:
            serving.terminate()
    os.close(terminal)
    os.close(device)


def test_the_dashboard_cannot_leave_loopback(tmp_path):
    with pytest.raises(InputError, match=r"cluster.dashboard: .*must be on 127.0.0.1"):
        flows.load_survey(coadds=tmp_path, tiles="all", out=tmp_path, cluster={"dashboard": "0.0.0.0:8787"})


def test_a_scheduler_whose_keys_were_not_given_says_how_to_give_them(tmp_path, monkeypatch):
    monkeypatch.setenv("TLS_DIR", str(tmp_path / "absent"))
    settings = flows.Cluster(scheduler="tls://127.0.0.1:9")
    with pytest.raises(InputError, match=r"needs its keys.*TLS_DIR"), connect(settings, tmp_path):
        pass
