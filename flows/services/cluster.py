"""The Dask cluster of a run: local workers, Slurm jobs, or someone else's scheduler."""

import logging
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from logging.handlers import MemoryHandler
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, SpecCluster
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT

from crowdsource_core.errors import InputError
from crowdsource_core.limits import memory_limit
from flows.config.settings import LEAST_MEMORY, Cluster, check_memory
from flows.errors import RunStopped, one_line
from flows.services.keys import cluster_keys
from flows.services.slurm import slurm_cluster
from flows.services.threads import ONE_THREAD

WORKER_ENVIRONMENT = ONE_THREAD | {
    # Dask's default returns every freed array to the system, and the fit then pays for the page faults.
    "MALLOC_TRIM_THRESHOLD_": str(2**29),
    "MALLOC_MMAP_MAX_": "0",
    # With one heap, the merge uses again what the fit has freed.
    "MALLOC_ARENA_MAX": "1",
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    # A paused worker waits for its results to be spilled to disk, and ours hold almost none.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
}
_DASK_CONFIG = {
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    "distributed.scheduler.preload": ["flows.scheduler_setup"],
    "distributed.worker.memory.pause": False,
    # The dispatcher tells a guilty tile from a bystander, so the scheduler need not spend workers on it.
    "distributed.scheduler.allowed-failures": 1,
    # Otherwise a worker that is down twice in 15 seconds is written off, though its nanny is restarting it.
    "distributed.deploy.lost-worker-timeout": "365d",
    "distributed.scheduler.dashboard.tasks.task-stream-length": 5000,
    # At the default of a second, a worker idles beside another's last subregions.
    "distributed.scheduler.work-stealing-interval": "200ms",
    # At their defaults these timers take a tenth of a core, which a small machine misses.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
    "distributed.worker.profile.interval": "500ms",
    "distributed.worker.profile.cycle": "5s",
}
_CONNECT_SECONDS = 10


@contextmanager
def connect(settings: Cluster, logs: Path) -> Iterator[Client]:
    """A client of the cluster, which is started and stopped here unless `scheduler` names one."""
    with ExitStack() as stack:
        stack.enter_context(_dask_log(logs / "dask.log"))
        security = stack.enter_context(cluster_keys(settings, logs))
        if settings.scheduler:
            client = _join(settings.scheduler, security)
        else:
            stack.enter_context(dask.config.set(_DASK_CONFIG))
            cluster = stack.enter_context(_start(settings, security, logs))
            client = Client(cluster, security=security, set_as_default=False)
        stack.callback(_leave, client)
        try:
            yield client
        except Exception as error:
            if isinstance(error, RunStopped):
                raise
            if client.status != "running" or isinstance(error, CancelledError | CommClosedError):
                raise RunStopped("lost the connection to the Dask scheduler; rerun to resume") from error
            raise


def _leave(client: Client) -> None:
    with suppress(TimeoutError):  # the scheduler may be frozen or cut off
        client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def _dask_log(path: Path) -> Iterator[None]:
    """Send Dask's warnings, such as why a worker died, to a file and not to the terminal."""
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
    """Connect within a time limit. Dask's own ends once the connection is accepted, even by a frozen host."""
    joined: Future[Client] = Future()

    def join() -> None:
        try:
            joined.set_result(
                Client(address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except Exception as error:
            joined.set_exception(error)

    threading.Thread(target=join, daemon=True).start()
    try:
        return joined.result(3 * _CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        joined.add_done_callback(lambda late: None if late.exception() else _leave(late.result()))
        cause = one_line(error) or "it does not answer"
        if "ssl_context" in cause:
            cause = "it needs its keys: name them in [cluster.tls], or their folder in TLS_DIR"
        raise InputError(f"{address}: cannot connect to a Dask scheduler ({cause})") from None


def _local_cluster(settings: Cluster, security: Security | None) -> SpecCluster:
    memory = min(MEMORY_LIMIT, memory_limit())  # Dask sees a container's limit, but not a batch job's
    workers = settings.workers or max(min(CPU_COUNT, memory // LEAST_MEMORY), 1)
    if not settings.memory_limit:
        check_memory(memory / workers, f"workers = {workers} gives each")
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=settings.memory_limit or memory // workers,
        host="127.0.0.1",
        dashboard_address=settings.dashboard,
        security=security,
        preload=["flows.worker_setup"],
        silence_logs=logging.CRITICAL,
    )
