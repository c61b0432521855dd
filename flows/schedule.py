"""The scheduled survey: a dated run whenever its inputs have changed, and a rerun on request."""

import logging
import os
import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger, serve
from prefect.artifacts import create_markdown_artifact
from prefect.client.schemas.objects import State
from prefect.client.schemas.schedules import CronSchedule
from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL
from prefect.states import Cancelled, Completed, Failed
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from crowdsource_core.errors import InputError
from crowdsource_core.io.text import counted
from flows import errors
from flows.config.settings import Survey, load_survey
from flows.config.tile_lists import select_tiles
from flows.release.firing import dated_runs, is_released, release
from flows.services.prefect_server import prefect_server
from flows.store.files import Busy, locked
from flows.store.previous import unchanged_tiles
from flows.store.published import Store
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder
from flows.store.tile_inputs import InputCheck
from flows.survey import TilesFailed, rerun_flow, survey_flow
from flows.watch.flow_runs import call_flow
from flows.watch.status import read_status

log = logging.getLogger(__name__)

_MOST_PROBLEMS = 50
_DATED = "%Y-%m-%dT%H%M%S"


def serve_schedule(
    config: str | os.PathLike[str], cron: str, timezone: str = "UTC", name: str | None = None
) -> None:
    """Serve two Prefect deployments, the scheduled survey and its rerun, until interrupted.

    Args:
        config: A survey.toml. A firing that finds a change makes a dated run in its `out`.
        cron, timezone: When to fire.
        name: Of the deployments.

    Example:
        >>> serve_schedule("survey.toml", "0 2 1 * *")  # doctest: +SKIP
    """
    path, schedule = Path(config).resolve(), _cron_schedule(cron, timezone)
    out = _checked_out_folder(path)
    name = name or path.stem
    if not re.fullmatch(r"[\w. -]+", name):
        raise InputError(f"{name!r} cannot name a deployment: give a --name of letters, digits, - and _")

    def deployment(of_flow: Any, **options: Any) -> Any:
        parameters = {"config": str(path)}
        return of_flow.to_deployment(
            name, parameters=parameters, entrypoint_type=EntrypointType.MODULE_PATH, **options
        )

    with prefect_server(out / "prefect.db", full=True):
        log.info("Prefect UI: %s", PREFECT_UI_URL.value() or PREFECT_API_URL.value().removesuffix("/api"))
        log.info("Serving %r on the schedule %r (%s); runs go to %s", name, cron, timezone, out)
        serve(
            deployment(scheduled_flow, schedules=[schedule]),
            deployment(scheduled_rerun_flow),
            print_starting_message=False,
        )


@flow(name="scheduled-survey", persist_result=False)
def scheduled_flow(config: Path) -> State | None:
    """Finish any interrupted run, make a new one if anything has changed, and release it."""
    survey = load_survey(config)
    survey.out.mkdir(parents=True, exist_ok=True)
    with suppress(Busy), locked(survey.out):
        try:
            return _fire(survey)
        except errors.Cancelled:
            return Cancelled()
    # Prefect would log a traceback for a state of any other type.
    return Completed(name="Skipped", message="The previous run is still going.")


@flow(name="scheduled-rerun", persist_result=False)
def scheduled_rerun_flow(config: Path, run: str = "latest", tiles: str | None = None) -> State | None:
    """Rerun one of the schedule's runs, named by its folder. `tiles` defaults to the failed and pending."""
    survey = load_survey(config)
    runs = {path.name: path for path in dated_runs(survey.out)}
    name = max(runs, default=run) if run == "latest" else run
    if name not in runs:
        raise InputError(f"{survey.out}: has no run {run!r}")
    if name != max(runs) and "previous" in RunFolder(runs[max(runs)]).plan():
        raise InputError(f"{runs[name]}: later runs have taken over its ids, so rerun the latest")
    with locked(survey.out):
        try:
            call_flow(rerun_flow, run=runs[name], tiles=tiles or None, cluster=survey.cluster)
        except errors.Cancelled:
            return Cancelled()
    return None


def _fire(survey: Survey) -> State | None:
    last = max(dated_runs(survey.out), default=None)  # even a damaged one, since only it knows the latest ids
    if last and _was_interrupted(last):
        try:
            call_flow(rerun_flow, run=last, cluster=survey.cluster)
        except Busy:  # someone is finishing it by hand
            raise
        except (InputError, TilesFailed) as error:
            get_run_logger().warning("The interrupted run is still incomplete: %s", error)
    if not last or _is_outdated(RunFolder(last), survey):
        previous, last = last or survey.previous, survey.out / datetime.now(UTC).strftime(_DATED)
        call_flow(survey_flow, survey=survey.model_copy(update={"out": last, "previous": previous}))
    elif is_released(last, survey):
        get_run_logger().info(message := f"Nothing has changed since {last.name}, so no run was made.")
        return Completed(name="Unchanged", message=message)
    summary, problems = release(last, survey)
    text = "\n".join(f"    {line}" for line in [*summary, *problems[:_MOST_PROBLEMS]])
    create_markdown_artifact(text, "comparison", f"The run {last.name}")
    if problems:
        return Failed(
            message=f"{last.name} was not released; {counted(len(problems), 'limit')} passed: {problems[0]}"
        )
    return None


def _is_outdated(last: RunFolder, survey: Survey) -> bool:
    """Whether a new run would differ from the last. A server that does not answer stops the firing."""
    recipe, tiles, plan = Recipe.of_survey(survey), select_tiles(survey.tiles), last.plan()
    wanted: dict[str, Any] = recipe.record() | {"keep_images": survey.keep_images}
    if sorted(set(tiles)) != plan["tiles"] or (survey.artificial_stars and not plan.get("artificial_stars")):
        return True
    unchanged = unchanged_tiles(last, check := InputCheck(last, wanted["settings"]), wanted, plan["tiles"])
    if check.outage:
        raise errors.RunStopped(f"the tiles cannot be checked, since {check.outage}")
    return unchanged != plan["tiles"]


def _was_interrupted(run: Path) -> bool:
    """A tile that is only out of date is left to a new run."""
    status = read_status(run)
    unfitted = (set(status.pending) - status.outdated.keys()) | RunFolder(run).requested()
    return bool(unfitted) or (bool(status.done or status.outdated) and not status.catalog_is_current)


def _checked_out_folder(config: Path) -> Path:
    """The folder of the scheduled runs, checked now for what would otherwise fail the first firing."""
    survey = load_survey(config)
    recipe = Recipe.of_survey(survey)
    recipe.astrometry_of(select_tiles(survey.tiles))
    recipe.record()
    if survey.publish:
        Store(survey.publish)
    if RunFolder(survey.out).exists():
        raise InputError(f"{survey.out}: is a run folder, but a schedule's `out` holds one for each firing")
    return survey.out


def _cron_schedule(cron: str, timezone: str) -> CronSchedule:
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValidationError as error:
        if error.errors()[0]["loc"][0] == "cron":
            raise InputError(f"{cron!r} is not a cron expression, such as '0 2 1 * *'") from None
        raise InputError(f"{timezone!r} is not a time zone, such as Europe/Paris") from None
