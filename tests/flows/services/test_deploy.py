"""The scripts and settings of deploy/, against the real services, all on loopback."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import httpx
import pytest

import flows
from crowdsource_core.errors import InputError
from flows.services import cluster
from flows.services.slurm import retirement

DEPLOY = Path(__file__).parents[3] / "deploy"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def needs_root_and(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(
        os.geteuid() != 0 or bool(missing), reason=f"needs root and {', '.join(programs)}"
    )


@pytest.fixture
def service_folder():
    """Services refuse pytest's folders, which other users cannot reach."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.fixture
def tls(tmp_path):
    def make(name):
        subprocess.run([DEPLOY / "make-certificates.sh", tmp_path / name], check=True, capture_output=True)
        return {"ca_file": f"{name}/ca.pem", "cert": f"{name}/cert.pem", "key": f"{name}/key.pem"}

    return make


@pytest.mark.parametrize("example", ["survey.toml", "slurm.toml"])
def test_the_examples_are_valid(example):
    assert len(flows.select_tiles(flows.load_survey(DEPLOY / example).tiles)) == 18240


def test_the_scripts_as_typed_use_tls_and_give_the_same_catalog(
    job, undisturbed, spawn, tls, tmp_path, wait_until, monkeypatch
):
    monkeypatch.delenv("TLS_DIR")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "my settings"))
    keys, contact = tmp_path / "my settings/crowdsource/tls", tmp_path / "scheduler.json"
    assert spawn(DEPLOY / "dask-worker.sh", "tls://127.0.0.1:1").wait() == 2
    spawn(
        DEPLOY / "dask-scheduler.sh",
        "--port",
        0,
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        contact,
    )
    scheduler = json.loads(wait_until(lambda: contact.exists() and contact.read_text()))
    spawn(DEPLOY / "dask-worker.sh", address := scheduler["address"], "--nworkers", 1)
    assert address.startswith("tls://127.0.0.1:")
    assert not any(path.stat().st_mode & 0o077 for path in (keys, *keys.iterdir()))
    assert httpx.get(f"http://127.0.0.1:{scheduler['services']['dashboard']}/hardware").status_code == 403

    job.cluster["scheduler"] = address
    assert job.run().done == job.tiles
    assert job.catalog() == undisturbed.catalog()

    job.cluster["tls"] = tls("strangers") | {"ca_file": str(keys / "ca.pem")}
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with pytest.raises(InputError, match="cannot connect"):
        job.rerun("1497p015")


@pytest.fixture
def slurm(service_folder, spawn, wait_until, monkeypatch):
    """A one-node Slurm. It binds to the address of its host's name, so that name is made localhost."""
    home = service_folder
    (home / "munge.key").write_bytes(os.urandom(64))
    (home / "munge.key").chmod(0o600)
    (home / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost=localhost
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
        AuthInfo=socket={home}/munge.socket
        StateSaveLocation={home}/state
        SlurmdSpoolDir={home}/spool
        SlurmctldPidFile={home}/slurmctld.pid
        SlurmdPidFile={home}/slurmd.pid
        ProctrackType=proctrack/pgid
        SelectType=select/cons_tres
        SchedulerParameters=batch_sched_delay=0
        SlurmdParameters=config_overrides
        NodeName=localhost CPUs=2 RealMemory=8000
        PartitionName=main Nodes=ALL Default=YES
    """)
    monkeypatch.setenv("SLURM_CONF", str(home / "slurm.conf"))
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
    spawn("munged", "--foreground", f"--socket={home}/munge.socket", *files)
    wait_until((home / "munge.socket").exists)
    for daemon in ("slurmctld", "slurmd"):
        spawn("unshare", "--uts", "sh", "-c", f"hostname localhost && exec {daemon} -D")

    def ask(*command):
        return subprocess.run(command, capture_output=True, text=True).stdout

    wait_until(lambda: "idle" in ask("sinfo"), 60)
    yield ask
    ask("scancel", "--signal=KILL", "--full", f"--user={getpass.getuser()}")
    wait_until(lambda: not ask("squeue", "--noheader"), 60)


@needs_root_and("munged", "slurmctld", "slurmd", "unshare")
def test_slurm_jobs_are_submitted_replaced_and_cancelled(job, undisturbed, slurm, wait_until, monkeypatch):
    """No keys are given, and the paths of the run and of Python need quoting."""
    job.out = job.folder / 'it\'s "100%j" #1 $HOME'
    job.settings["out"] = job.out.name
    (job.folder / "my python").symlink_to(sys.prefix)
    monkeypatch.setattr(sys, "executable", str(job.folder / "my python/bin/python"))
    jobs = {"interface": "lo", "cores": 2, "memory": "6GB", "max_jobs": 1, "walltime_minutes": 30}
    job.cluster |= {"scheduler": None, "slurm": jobs | {"queue": "absent"}}
    with pytest.raises(InputError, match=r"the job is refused .*invalid partition"):
        job.run()

    # The first job ends before it has done anything.
    monkeypatch.setattr("flows.services.slurm._SQUEUE_SECONDS", 1)
    job.cluster["slurm"] = jobs | {
        "prologue": [f"mkdir {job.folder}/first && exit", f"stat -c %a {job.folder}/it*/logs/.keys-*/{{,*}}"]
    }
    assert job.run().done == job.tiles
    assert job.catalog() == undisturbed.catalog()
    assert slurm("squeue", "--noheader", "--states=all", "--format=%l").split() == ["30:00", "30:00"]
    assert "tls://127.0.0.1" in "".join(log.read_text() for log in job.out.glob("logs/*.err"))
    assert "".join(log.read_text() for log in job.out.glob("logs/*.out")).split() == ["700", *["600"] * 3]
    assert not list(job.out.glob("logs/.keys-*"))
    wait_until(lambda: not slurm("squeue", "--noheader"), 60)


@pytest.mark.parametrize("minutes", [1, 30, 2880])
def test_slurm_workers_retire_before_their_wall_time(minutes):
    lifetime, stagger = retirement(minutes)
    assert 30 * minutes < lifetime - stagger < lifetime + stagger <= 60 * minutes - 15


@pytest.fixture
def postgresql(service_folder, wait_until):
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
    if programs is None:
        pytest.skip("needs PostgreSQL, as Debian installs it")
    user = "postgres" if os.geteuid() == 0 else getpass.getuser()
    data, password, port = service_folder / "data", service_folder / "password", free_port()
    password.write_text("database-secret")
    shutil.chown(service_folder, user)

    def run(program, *arguments):
        command = [programs / program, *arguments]
        variables = os.environ | {"PGPASSWORD": "database-secret"}
        return subprocess.check_output(command, user=user, cwd=service_folder, env=variables, text=True)

    run("initdb", data, "--username=prefect", f"--pwfile={password}", "--auth=scram-sha-256", "--no-sync")
    options = f"-h 127.0.0.1 -p {port} -k {service_folder} -F"
    run("pg_ctl", "start", "-D", data, "-o", options, "-l", service_folder / "log")
    url = f"postgresql://prefect:database-secret@127.0.0.1:{port}/postgres"
    yield url, lambda query: run("psql", url, "--tuples-only", "--no-align", "--command", query).strip()
    run("pg_ctl", "stop", "-D", data, "-m", "immediate")


def test_a_prefect_server_on_postgresql_with_a_password(job, postgresql, spawn, wait_until):
    database, query = postgresql
    port = free_port()
    api = f"http://127.0.0.1:{port}/api"
    server = spawn(
        DEPLOY / "prefect-server.sh",
        *("--port", port),
        PREFECT_API_URL=api,
        PREFECT_SERVER_DATABASE_CONNECTION_URL=database.replace("postgresql", "postgresql+asyncpg"),
        PREFECT_SERVER_API_AUTH_STRING="operator:secret",
    )

    def is_up():
        assert server.poll() is None
        with suppress(httpx.TransportError):
            return httpx.get(f"{api}/health").is_success

    wait_until(is_up)
    command = "crowdsource", "run", "--config", job.write_config(), "--tiles", "1497p015"
    refused = spawn(*command, PREFECT_API_URL=api, PREFECT_API_AUTH_STRING="operator:guess")
    assert refused.wait() == 2
    assert "401" in refused.output()
    assert spawn(*command, PREFECT_API_URL=api, PREFECT_API_AUTH_STRING="operator:secret").wait() == 0
    assert query("select name, state_type from flow_run") == "run|COMPLETED"
