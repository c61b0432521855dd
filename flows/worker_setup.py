"""Preloaded by each worker that a run starts: `dask worker --preload flows.worker_setup` does the same."""

import signal

from distributed import Worker


def dask_setup(worker: Worker) -> None:
    # Ctrl-C reaches the whole process group. The driver should stop the workers, in good order.
    if worker.nanny:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Loading the fit takes a while, and should not make the first tile look slow to the scheduler.
    import crowdsource_core.unwise.tile  # noqa: F401
    import flows.staging  # noqa: F401
