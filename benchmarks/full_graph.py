"""A worker preload that gives a tiny cutout the 19 tasks of a full tile, for all_sky.py --full-graph.

The first 18 do nothing and the last fits the cutout, so the scheduler is as busy as a large cluster makes it.
"""

from crowdsource_core.fit import driver
from crowdsource_core.unwise.grid.tiles import tile_frame
from flows.tiles import graph


def dask_setup(worker: object) -> None:
    fit_cutout = graph.stage
    graph.stage = lambda attempt: graph.Staged(tile_frame(attempt.tile), subregions=16)
    graph.run_stage = lambda stage, attempt, *inputs: fit_cutout(attempt) if stage is driver.stitch else {}
