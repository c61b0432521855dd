"""Workers as Slurm jobs, which are submitted as the run needs them and replaced as they end."""

import asyncio
import getpass
import logging
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil
from distributed import Adaptive, Security, SpecCluster

from crowdsource_core.errors import InputError
from flows.config.settings import Slurm

log = logging.getLogger(__name__)

_SQUEUE_SECONDS = 15
_IDLE_SECONDS = 60


def slurm_cluster(
    slurm: Slurm, environment: dict[str, str], dashboard: str, security: Security | None, logs: Path
) -> SpecCluster:
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError("cluster.slurm: needs dask-jobqueue; install this package's `slurm` extra") from None
    if not shutil.which("sbatch"):
        raise InputError("cluster.slurm: needs `sbatch`, which is not on the PATH")
    if slurm.interface not in (interfaces := psutil.net_if_addrs()):
        raise InputError(f"cluster.slurm.interface: no {slurm.interface!r} among {', '.join(interfaces)}")
    cluster = SLURMCluster(
        job_cls=_quoting_job(),
        job_name="crowdsource",
        python=shlex.quote(sys.executable),
        queue=slurm.queue and _directive_word(slurm.queue),
        account=slurm.account and _directive_word(slurm.account),
        cores=slurm.cores,
        processes=slurm.cores,
        memory=slurm.memory,
        interface=slurm.interface,
        walltime=str(slurm.walltime_minutes),
        job_extra_directives=[*_log_directives(logs), *slurm.directives],
        job_script_prologue=[
            *(f"export {name}={value}" for name, value in environment.items()),
            *slurm.prologue,
        ],
        worker_extra_args=_worker_options(slurm),
        security=security,
        scheduler_options={"dashboard_address": dashboard},
        silence_logs="critical",
    )
    # Otherwise a refusal would be retried in the background, unseen and for ever.
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        cluster.close()
        raise InputError(f"cluster.slurm: the job is refused ({' '.join(trial.stderr.split())})")
    cluster.adapt(
        _ReplacingAdaptive,
        maximum_jobs=slurm.max_jobs,
        target_duration="1s",
        interval="1s",
        wait_count=_IDLE_SECONDS,
        # The workers of a job are named after it, and can only be dismissed together.
        worker_key=lambda worker: worker.name.rpartition("-")[0] if slurm.cores > 1 else worker.name,
    )
    return cluster


def _quoting_job() -> Any:
    """A Slurm job that quotes its worker's arguments. dask-jobqueue would split paths with spaces."""
    from dask_jobqueue.slurm import SLURMJob

    class Job(SLURMJob):
        def __init__(
            self, *args: Any, security: Security, worker_extra_args: list[str], **options: Any
        ) -> None:
            files = security.get_tls_config_for_role("worker")
            keys = [
                shlex.quote(f"--tls-{name.replace('_', '-')}={files[name]}")
                for name in ("ca_file", "cert", "key")
            ]
            super().__init__(*args, worker_extra_args=[*worker_extra_args, *keys], **options)

    return Job


def _log_directives(logs: Path) -> list[str]:
    """The directives that name a job's log, with the percent signs that Slurm would expand escaped."""
    stem = f"{str(logs).replace('%', '%%')}/crowdsource-%J"
    return [f"--output={_directive_word(f'{stem}.out')}", f"--error={_directive_word(f'{stem}.err')}"]


def _directive_word(text: str) -> str:
    """Text as one word of an #SBATCH line."""
    if "\n" in text or "\\" in text:
        raise InputError(f"cluster.slurm: {text!r} has a line break or a backslash, which Slurm cannot take")
    return '"{}"'.format(text.replace('"', '\\"'))


def retirement(walltime_minutes: int) -> tuple[int, int]:
    """A worker's lifetime and its spread, in seconds. It must hand over its work before Slurm kills it."""
    notice = min(600, 20 * walltime_minutes)
    return 60 * walltime_minutes - notice, notice // 4


def _worker_options(slurm: Slurm) -> list[str]:
    lifetime, stagger = retirement(slurm.walltime_minutes)
    return [
        *("--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{stagger}s"),
        *("--preload", "flows.worker_setup"),
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    ]


class _ReplacingAdaptive(Adaptive):
    """Dask still counts a job of several workers after it ends, so the cluster would dwindle to none."""

    cluster: Any
    _next_look = 0.0

    async def adapt(self) -> None:
        if self.cluster.workers and time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + _SQUEUE_SECONDS
            await self._forget_ended_jobs()
        await super().adapt()

    async def _forget_ended_jobs(self) -> None:
        jobs = {job.job_id: name for name, job in self.cluster.workers.items() if job.job_id}
        command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
        queue = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        if queue.returncode == 0 and (ended := sorted(jobs.keys() - queue.stdout.split())):
            log.info("Slurm jobs ended: %s (their output is in the run's logs/)", ", ".join(ended))
            await self.cluster.scale_down([jobs[job] for job in ended])
