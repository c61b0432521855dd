"""The Dask cluster of a run: local workers, Slurm jobs, or someone else's scheduler."""

import logging
import shutil
import ssl
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, SpecCluster

from crowdsource_core.errors import InputError
from flows.errors import one_line
from flows.settings import Cluster, Slurm, Tls

WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Dask's default returns every freed array to the system, and the fit then pays for the page faults.
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}
_DASK_CONFIG = {
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    # The dispatcher tells a guilty tile from a bystander, so the scheduler need not spend workers on it.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 5000,
    "distributed.worker.profile.interval": "100ms",
}
_CONNECT_SECONDS = 10


@contextmanager
def connect(settings: Cluster, logs: Path) -> Iterator[Client]:
    """A client of the cluster, which is started and stopped here unless `scheduler` names one."""
    security = _security(settings.tls) if settings.tls else None
    with ExitStack() as stack:
        if settings.scheduler:
            client = _join(settings.scheduler, security)
        else:
            stack.enter_context(dask.config.set(_DASK_CONFIG))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Port .* is already in use")  # we print the one it takes
                if settings.slurm:
                    cluster = _slurm_cluster(settings.slurm, settings.dashboard, security, logs)
                else:
                    cluster = _local_cluster(settings, security)
            client = Client(stack.enter_context(cluster), security=security, set_as_default=False)
        stack.callback(client.close)
        yield client


def _join(address: str, security: Security | None) -> Client:
    try:
        return Client(address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{address}: cannot connect to a Dask scheduler ({one_line(error)})") from None


def _local_cluster(settings: Cluster, security: Security | None) -> SpecCluster:
    return LocalCluster(
        n_workers=settings.workers or CPU_COUNT,
        threads_per_worker=1,
        memory_limit=settings.memory_limit or "auto",
        host="127.0.0.1",
        dashboard_address=settings.dashboard,
        worker_dashboard_address="127.0.0.1:0",
        security=security,
        preload=["flows.worker_setup"],
        silence_logs=logging.CRITICAL,
    )


def _slurm_cluster(slurm: Slurm, dashboard: str, security: Security | None, logs: Path) -> SpecCluster:
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError(
            "[cluster.slurm] needs dask-jobqueue: install this package's `slurm` extra"
        ) from None
    if not shutil.which("sbatch"):
        raise InputError("[cluster.slurm] needs `sbatch`, which is not on the PATH")
    if slurm.interface not in (interfaces := psutil.net_if_addrs()):
        raise InputError(f"cluster.slurm.interface: no {slurm.interface!r} among {', '.join(interfaces)}")
    cluster = SLURMCluster(
        **slurm_job_options(slurm),
        log_directory=str(logs),
        shared_temp_directory=str(logs),
        security=security,
        scheduler_options={"dashboard_address": dashboard},
        silence_logs="critical",
    )
    cluster.adapt(minimum_jobs=0, maximum_jobs=slurm.max_jobs, target_duration="1s", wait_count=30)
    return cluster


def slurm_job_options(slurm: Slurm) -> dict[str, Any]:
    """Workers retire before Slurm would kill them, and not all at once, so that they hand over their work."""
    seconds = 60 * slurm.walltime_minutes
    notice = min(600, seconds // 3)
    lifetime = ["--lifetime", f"{seconds - notice}s", "--lifetime-stagger", f"{notice // 4}s"]
    exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
    return {
        "job_name": "crowdsource",
        "queue": slurm.queue,
        "account": slurm.account,
        "cores": slurm.cores,
        "processes": slurm.cores,
        "memory": slurm.memory,
        "interface": slurm.interface,
        "walltime": str(slurm.walltime_minutes),
        "job_extra_directives": slurm.directives,
        "job_script_prologue": [*exports, *slurm.prologue],
        "worker_extra_args": [*lifetime, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    }


def _security(tls: Tls) -> Security:
    ca_file, cert, key = str(tls.ca_file), str(tls.cert), str(tls.key)
    try:
        ssl.create_default_context(cafile=ca_file).load_cert_chain(cert, key)
    except OSError as error:
        raise InputError(f"{ca_file}, {cert}, {key}: not usable for TLS ({one_line(error)})") from None
    roles = {
        f"tls_{role}_{kind}": path
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=ca_file, **roles)
