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
    """Fit the tiles of a survey from `load_survey` that are not yet done, and merge them.

    Returns:
        The run's status. Failed tiles are reported there; a run that cannot go on raises `RunStopped`.

    Example:
        >>> survey = load_survey(coadds="coadds", tiles="1497p015", out="sky", cluster={"workers": 2})
        >>> run_survey(survey).done
        ['1497p015']
    """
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
    """Fit some of a run's tiles again, and bring its catalog up to date.

    Args:
        run: The run folder.
        tiles: What `select_tiles` takes; by default those that failed or are pending.
        cluster: Where to fit; by default on local workers, one for each core.
        keep_images: Keep these tiles' model, sky and PSF.
        artificial_stars: Also measure completeness. It then holds for the folder.

    Example:
        >>> rerun_tiles("run", ["1497p015"], Cluster(workers=2)).failed
        {}
    """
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
    """Build a run's catalog afresh from the tiles that are done, on a `cluster` or else on local workers.

    Example:
        >>> merge_run("run", Cluster(workers=2)).catalog_is_current
        True
    """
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
