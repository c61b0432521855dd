"""The Python calls behind `crowdsource run`, `rerun` and `merge`.

Each checks its input first, and only then imports Prefect and Dask, which takes seconds.
"""

import os
from contextlib import suppress

from crowdsource_core.errors import InputError
from flows.config.settings import Cluster, Survey
from flows.config.tile_lists import TileSpec
from flows.merge.inputs import check_tables
from flows.planning import plan_rerun, plan_run
from flows.services.prefect_server import prefect_server
from flows.store.run_folder import RunFolder
from flows.watch.status import RunStatus, read_status

_FLOWS = "flows.survey"


def run_survey(survey: Survey) -> RunStatus:
    """Fit the survey's tiles that are not yet done, and merge. Failed tiles are reported, not raised."""
    with prefect_server(plan_run(survey).folder.prefect_history, preload=_FLOWS):
        from flows.survey import TilesFailed, survey_flow
        from flows.watch.flow_runs import call_flow

        with suppress(TilesFailed):
            call_flow(survey_flow, survey=survey)
    return read_status(survey.out)


def rerun_tiles(
    run: str | os.PathLike[str],
    tiles: TileSpec | None = None,
    cluster: Cluster | None = None,
    *,
    keep_images: bool = False,
    artificial_stars: bool = False,
) -> RunStatus:
    """Fit a run's failed and pending tiles, or else the named ones, and bring its catalog up to date."""
    work = plan_rerun(run, tiles, artificial_stars=artificial_stars)
    path = work.folder.path
    with prefect_server(work.folder.prefect_history, preload=_FLOWS):
        from flows.survey import TilesFailed, rerun_flow
        from flows.watch.flow_runs import call_flow

        with suppress(TilesFailed):
            named = work.tiles if work.again else None
            call_flow(rerun_flow, run=path, tiles=named, cluster=cluster, keep_images=keep_images)
    return read_status(path)


def merge_run(run: str | os.PathLike[str], cluster: Cluster | None = None) -> RunStatus:
    """Build the catalog afresh from the tiles that are done."""
    folder = RunFolder(run)
    with folder.claim():
        if not folder.tiles_with_tables():
            raise InputError(f"{folder.path}: no tile is done, so there is nothing to merge")
        check_tables(folder)
        from flows.merge.graph import merge_tiles
        from flows.services.cluster import connect
        from flows.tiles.watchdog import Watchdog

        cluster = cluster or Cluster()
        with connect(cluster, folder.logs) as client:
            merge_tiles(client, folder, Watchdog(client, cluster), reuse=False)
    return read_status(run)
