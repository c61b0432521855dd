"""The Prefect flows. Prefect sees a run and its steps; the tiles, being many, belong to Dask."""

import logging
from pathlib import Path

from distributed import Client
from prefect import flow, task
from prefect.cache_policies import NO_CACHE

from flows.config.settings import Cluster, Survey
from flows.merge.graph import merge_tiles
from flows.merge.inputs import is_current
from flows.planning import plan_rerun, plan_run
from flows.services.cluster import connect
from flows.store.files import write_json
from flows.store.run_folder import RunFolder
from flows.tiles.dispatch import Dispatcher
from flows.tiles.work import Work
from flows.watch.dashboard import add_survey_page, post_progress
from flows.watch.prefect_reports import logs_in_ui, progress_in_ui, show_failures
from flows.watch.progress import Progress, every, progress_bar
from flows.watch.status import read_status

log = logging.getLogger(__name__)


class TilesFailed(Exception):
    """Marks a flow run as failed, after everything that could be done has been."""


@flow(name="survey", flow_run_name="{survey.out.name}", persist_result=False)
def survey_flow(survey: Survey) -> None:
    """Fit a survey's tiles, or those that an earlier run left, and merge them."""
    with logs_in_ui():
        _process(plan_run(survey), survey.cluster)


@flow(name="rerun", flow_run_name="{run.name}", persist_result=False)
def rerun_flow(
    run: Path, tiles: str | list[str] | None = None, cluster: Cluster | None = None, keep_images: bool = False
) -> None:
    """Fit a run's failed and pending tiles, or the named ones, and bring its catalog up to date."""
    with logs_in_ui():
        _process(plan_rerun(run, tiles, keep_images), cluster or Cluster())


def _process(work: Work, cluster: Cluster) -> None:
    folder = work.folder
    with folder.claim():
        folder.check_recipe(
            work.recipe.record()
        )  # another run may have changed it while none held the folder
        tiles = work.remaining()
        if tiles or not is_current(folder):
            progress = Progress(read_status(folder.path), tiles)
            with connect(cluster, folder.logs) as client:
                if page := add_survey_page(client):
                    log.info("Dask dashboard: %s", page)
                with every(2, lambda: post_progress(client, progress)):
                    fit_tiles(client, cluster, work, tiles, progress)
                    progress.step = "Merging"
                    merge(client, folder)
                    progress.step = "Finished"
    status = read_status(folder.path)
    if status.failed:
        show_failures(status)
        raise TilesFailed(f"{len(status.failed):,} of {status.total:,} tiles failed in {folder.path}")


@task(name="fit tiles", cache_policy=NO_CACHE, persist_result=False)
def fit_tiles(client: Client, cluster: Cluster, work: Work, tiles: list[str], progress: Progress) -> None:
    with (
        progress_bar(progress),
        progress_in_ui(progress),
        every(2, lambda: write_json(work.folder.rate_file, progress.pace())),
    ):
        Dispatcher(client, cluster, work, progress.mark).run(tiles)


@task(name="merge", cache_policy=NO_CACHE, persist_result=False)
def merge(client: Client, folder: RunFolder) -> None:
    if not is_current(folder):
        merge_tiles(client, folder)
