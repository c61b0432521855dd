"""The Python calls behind `crowdsource run`, `rerun`, `merge` and `schedule`.

Each checks its input first, and only then imports Prefect and Dask, which takes seconds.
"""

import logging
import os
from contextlib import suppress
from pathlib import Path

from crowdsource_core.errors import InputError
from flows.planning import TileSpec, plan_rerun, plan_run
from flows.prefect_server import prefect_server
from flows.recipe import Recipe
from flows.run_folder import RunFolder
from flows.settings import Cluster, Survey, load_survey
from flows.status import RunStatus, read_status
from flows.tile_lists import select_tiles

log = logging.getLogger(__name__)


def run_survey(survey: Survey) -> RunStatus:
    """Fit the survey's tiles that are not yet done, and merge. Failed tiles are reported, not raised."""
    plan_run(survey)
    with prefect_server():
        from flows.prefect_flows import TilesFailed, survey_flow

        with suppress(TilesFailed):
            survey_flow.with_options(flow_run_name=_literal(survey.out.name))(survey)
    return read_status(survey.out)


def rerun_tiles(
    run: str | os.PathLike[str], tiles: TileSpec | None = None, cluster: Cluster | None = None
) -> RunStatus:
    """Fit a run's failed and pending tiles, or else the named ones, and bring its catalog up to date."""
    work = plan_rerun(run, tiles)
    path = work.folder.path
    with prefect_server():
        from flows.prefect_flows import TilesFailed, rerun_flow

        with suppress(TilesFailed):
            rerun_flow.with_options(flow_run_name=_literal(path.name))(
                path, work.tiles if work.again else None, cluster
            )
    return read_status(path)


def merge_run(run: str | os.PathLike[str], cluster: Cluster | None = None) -> RunStatus:
    """Build the catalog afresh from the tiles that are done."""
    folder = RunFolder(run)
    with folder.claim():
        if not folder.tiles_with_tables():
            raise InputError(f"{folder.path}: no tile is done, so there is nothing to merge")
        from flows.cluster import connect
        from flows.merge.graph import merge_tiles

        with connect(cluster or Cluster(), folder.logs) as client:
            merge_tiles(client, folder, reuse=False)
    return read_status(run)


def serve_schedule(
    config: str | os.PathLike[str], cron: str, timezone: str = "UTC", name: str | None = None
) -> None:
    """Serve two Prefect deployments, the scheduled survey and its rerun, until interrupted."""
    survey = load_survey(config)
    select_tiles(survey.tiles)
    Recipe.of_survey(survey).record()
    if RunFolder(survey.out).exists():
        raise InputError(f"{survey.out}: is a run folder, but a schedule's `out` holds one for each firing")

    from prefect import serve
    from prefect.client.schemas.schedules import CronSchedule
    from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL
    from prefect.types.entrypoint import EntrypointType
    from pydantic import ValidationError

    from flows.prefect_flows import scheduled_flow, scheduled_rerun_flow

    try:
        schedule = CronSchedule(cron=cron, timezone=timezone)
    except ValidationError as error:
        key = error.errors()[0]["loc"][0]
        raise InputError(f"{cron if key == 'cron' else timezone!r} is not a valid {key} setting") from None
    path = Path(config).resolve()
    shared = {
        "name": name or path.stem,
        "parameters": {"config": str(path)},
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    with prefect_server(full=True):
        deployments = [
            scheduled_flow.to_deployment(schedules=[schedule], **shared),
            scheduled_rerun_flow.to_deployment(**shared),
        ]
        log.info("Prefect UI: %s", PREFECT_UI_URL.value() or PREFECT_API_URL.value().removesuffix("/api"))
        log.info(
            "Serving %r on the schedule %r (%s); runs go to %s", shared["name"], cron, timezone, survey.out
        )
        serve(*deployments, print_starting_message=False)


def _literal(name: str) -> str:
    """Prefect treats a run's name as a format string."""
    return name.replace("{", "{{").replace("}", "}}")
