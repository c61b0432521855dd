"""Preloaded by the workers: `dask worker --preload flows.worker_setup`."""

import gc
import signal

# Loading the fit and the merge takes a while, and must not count towards a task's time limit.
import cdshealpix  # noqa: F401
from distributed import Worker

import flows.merge.collection
import flows.merge.seams
import flows.tiles.graph
import flows.tiles.job  # noqa: F401


def dask_setup(worker: Worker) -> None:
    gc.freeze()  # or each full collection would search all that the imports have made
    if worker.nanny:
        # Ctrl-C reaches the whole process group. The driver should stop the workers, in good order.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
