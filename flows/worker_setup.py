"""Preloaded by the workers: `dask worker --preload flows.worker_setup`."""

import gc
import signal

from distributed import Worker

# Loading the fit takes a while, and must not count towards the first tile's time limit.
import flows.tiles.staging  # noqa: F401


def dask_setup(worker: Worker) -> None:
    gc.freeze()  # or each full collection would search all that the imports have made
    if worker.nanny:
        # Ctrl-C reaches the whole process group. The driver should stop the workers, in good order.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
