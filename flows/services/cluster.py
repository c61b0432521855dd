"""The Dask cluster of a run: local workers, Slurm jobs, or someone else's scheduler."""

import logging
import ssl
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from logging.handlers import MemoryHandler
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, SpecCluster
from distributed.comm import CommClosedError

from crowdsource_core.errors import InputError
from flows.config.settings import Cluster, Tls
from flows.errors import RunStopped, one_line
from flows.services.slurm import slurm_cluster
from flows.services.threads import ONE_THREAD

WORKER_ENVIRONMENT = ONE_THREAD | {
    # Dask's default returns every freed array to the system, and the fit then pays for the page faults.
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
}
_DASK_CONFIG = {
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    # The dispatcher tells a guilty tile from a bystander, so the scheduler need not spend workers on it.
    "distributed.scheduler.allowed-failures": 1,
    # Otherwise a worker that is down twice in 15 seconds is written off, though its nanny is restarting it.
    "distributed.deploy.lost-worker-timeout": "365d",
    "distributed.scheduler.dashboard.tasks.task-stream-length": 5000,
    # At their defaults these timers take a tenth of a core, which a small machine misses.
    "distributed.admin.tick.interval": "250ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.worker.profile.interval": "100ms",
}
_CONNECT_SECONDS = 10


@contextmanager
def connect(settings: Cluster, logs: Path) -> Iterator[Client]:
    """A client of the cluster, which is started and stopped here unless `scheduler` names one."""
    security = _security(settings.tls) if settings.tls else None
    with ExitStack() as stack:
        stack.enter_context(_dask_log(logs / "dask.log"))
        if settings.scheduler:
            client = _join(settings.scheduler, security)
        else:
            stack.enter_context(dask.config.set(_DASK_CONFIG))
            cluster = stack.enter_context(_start(settings, security, logs))
            client = Client(cluster, security=security, set_as_default=False)
        stack.callback(client.close)
        try:
            yield client
        except Exception as error:
            if client.status != "running" or isinstance(error, CancelledError | CommClosedError):
                raise RunStopped("lost the connection to the Dask scheduler; rerun to resume") from error
            raise


@contextmanager
def _dask_log(path: Path) -> Iterator[None]:
    """Dask's warnings, such as why a worker died, go to a file and not to the terminal."""
    path.parent.mkdir(exist_ok=True)
    file = logging.FileHandler(path, delay=True)
    file.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))
    # Dask's `silence_logs` mutes any stream handler that it finds, and a FileHandler is one.
    handler = MemoryHandler(1, target=file)
    handler.setLevel(logging.WARNING)
    logger = logging.getLogger("distributed")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        file.close()


def _start(settings: Cluster, security: Security | None, logs: Path) -> SpecCluster:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")  # we print the one that it takes
        if settings.slurm:
            return slurm_cluster(settings.slurm, WORKER_ENVIRONMENT, settings.dashboard, security, logs)
        return _local_cluster(settings, security)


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
