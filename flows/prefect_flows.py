"""The Prefect flows. Prefect sees a run and its steps; the tiles, being many, belong to Dask."""

import logging
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from distributed import Client
from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.states import Cancelled

from crowdsource_core.errors import InputError
from flows.cluster import connect
from flows.dashboard import add_survey_page, post_progress
from flows.dispatch import Dispatcher
from flows.files import Busy, locked, write_json
from flows.merge.graph import merge_tiles
from flows.merge.inputs import is_current
from flows.planning import Work, plan_rerun, plan_run
from flows.prefect_reports import logs_in_ui, progress_in_ui, show_failures
from flows.progress import Progress, every, progress_bar
from flows.run_folder import RunFolder
from flows.settings import Cluster, Survey, load_survey
from flows.status import read_status

log = logging.getLogger(__name__)

_DATED = "%Y-%m-%dT%H%M%S"


class TilesFailed(Exception):
    """Marks a flow run as failed, after everything that could be done has been."""


@flow(name="survey", persist_result=False)
def survey_flow(survey: Survey) -> None:
    """Fit a survey's tiles, or those that an earlier run left, and merge them."""
    with logs_in_ui():
        _process(plan_run(survey), survey.cluster)


@flow(name="rerun", persist_result=False)
def rerun_flow(run: Path, tiles: str | list[str] | None = None, cluster: Cluster | None = None) -> None:
    """Fit a run's failed and pending tiles, or the named ones, and bring its catalog up to date."""
    with logs_in_ui():
        _process(plan_rerun(run, tiles), cluster or Cluster())


@flow(name="scheduled-survey", persist_result=False)
def scheduled_flow(config: Path) -> State | None:
    """Finish any interrupted run, then make a new one, named by the time, in the folder `out`."""
    survey = load_survey(config)
    survey.out.mkdir(parents=True, exist_ok=True)
    with suppress(Busy), locked(survey.out), logs_in_ui():
        for run in filter(_was_interrupted, dated_runs(survey.out)):
            try:
                rerun_flow(run, cluster=survey.cluster)
            except (InputError, TilesFailed) as error:
                log.warning("The interrupted run is still incomplete: %s", error)
        survey_flow(survey.model_copy(update={"out": survey.out / datetime.now(UTC).strftime(_DATED)}))
        return None
    return Cancelled(name="Skipped", message="The previous run is still going.")


@flow(name="scheduled-rerun", persist_result=False)
def scheduled_rerun_flow(config: Path, run: str = "latest", tiles: str | None = None) -> None:
    """Rerun one of the schedule's runs, named by its folder. `tiles` defaults to the failed and pending."""
    survey = load_survey(config)
    runs = {path.name: path for path in dated_runs(survey.out)}
    name = max(runs, default=run) if run == "latest" else run
    if name not in runs:
        raise InputError(f"{survey.out}: has no run {run!r}")
    with locked(survey.out):
        rerun_flow(runs[name], tiles or None, survey.cluster)


def dated_runs(out: Path) -> list[Path]:
    return sorted(plan.parent for plan in out.glob("????-??-??T??????/run.json"))


def _was_interrupted(run: Path) -> bool:
    try:
        status = read_status(run)
    except InputError:
        return False
    return bool(status.pending) or (bool(status.done) and not status.catalog_is_current)


def _process(work: Work, cluster: Cluster) -> None:
    folder = work.folder
    with folder.claim():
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
        Dispatcher(client, cluster, work.folder, work.recipe, progress).run(tiles)


@task(name="merge", cache_policy=NO_CACHE, persist_result=False)
def merge(client: Client, folder: RunFolder) -> None:
    if not is_current(folder):
        merge_tiles(client, folder)
