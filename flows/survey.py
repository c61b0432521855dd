"""The Prefect flows. Prefect sees a run, its batches of tiles and its merge; subregions belong to Dask."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from distributed import Client
from prefect import flow

from crowdsource_core.errors import InputError
from crowdsource_core.io.text import counted
from crowdsource_core.unwise.coadds.files import is_remote
from flows.config.settings import Cluster, Survey
from flows.errors import one_line
from flows.merge.graph import merge_tiles
from flows.merge.inputs import is_current
from flows.planning import plan_rerun, plan_run
from flows.services.cluster import connect
from flows.store.files import write_json
from flows.store.previous import adopt
from flows.store.run_folder import RunFolder
from flows.store.tile_inputs import InputCheck
from flows.tiles.dispatch import Dispatcher
from flows.tiles.watchdog import Watchdog
from flows.tiles.work import State, Work
from flows.watch.dashboard import add_survey_page, post_progress
from flows.watch.flow_runs import reporting
from flows.watch.prefect_reports import Reporter
from flows.watch.progress import Progress, every, progress_bar
from flows.watch.status import read_status

log = logging.getLogger(__name__)


class TilesFailed(Exception):
    """Marks a flow run as failed, after everything that could be done has been."""


@flow(name="survey", flow_run_name="{survey.out.name}", persist_result=False)
def survey_flow(survey: Survey) -> None:
    """Fit a survey's tiles, or those that an earlier run left, and merge them."""
    with reporting() as reporter:
        _process(plan_run(survey), survey.cluster, reporter)


@flow(name="rerun", flow_run_name="{run.name}", persist_result=False)
def rerun_flow(
    run: Path, tiles: str | list[str] | None = None, cluster: Cluster | None = None, keep_images: bool = False
) -> None:
    """Fit a run's failed and pending tiles, or the named ones, and bring its catalog up to date."""
    with reporting() as reporter:
        _process(plan_rerun(run, tiles, keep_images), cluster or Cluster(), reporter)


def _process(work: Work, cluster: Cluster, reporter: Reporter) -> None:
    folder = work.folder
    with folder.claim():
        folder.check_recipe(
            work.recipe.record()
        )  # another run may have changed it while none held the folder
        adopt(folder)
        folder.request(work.tiles if work.again else [])
        work = work if work.again else replace(work, stale=_stale_tiles(work))
        tiles = work.remaining()
        if has_work := bool(tiles) or not is_current(folder):
            progress = Progress(read_status(folder.path), tiles)
            reporter.follow(tiles, progress)
            with connect(cluster, folder.logs) as client:
                if page := add_survey_page(client):
                    log.info("Dask dashboard: %s", page)
                _fit_and_merge(client, cluster, work, tiles, _Audience(progress, reporter))
    if has_work or not folder.report.exists():
        _renew_products(folder)
    reporter.show_outcome(status := read_status(folder.path))
    if status.failed:
        raise TilesFailed(f"{len(status.failed):,} of {status.total:,} tiles failed in {folder.path}")


def _fit_and_merge(
    client: Client, cluster: Cluster, work: Work, tiles: list[str], audience: "_Audience"
) -> None:
    folder, progress, reporter = work.folder, audience.progress, audience.reporter
    watchdog = Watchdog(client, cluster, reporter.cancelled)

    def post() -> None:
        if progress.step == "Merging":
            progress.wait(watchdog.trouble)
        post_progress(client, progress)

    with every(2, post), every(2, lambda: _write_rate(folder, progress)), progress.ending():
        with progress_bar(progress):
            Dispatcher(client, cluster, work, watchdog, audience).run(tiles)
        progress.step = "Merging"
        if not is_current(folder):
            with reporter.step("merge"):
                merge_tiles(client, folder, watchdog)


def _stale_tiles(work: Work) -> frozenset[str]:
    """The tiles whose inputs have changed, and those that an interrupted rerun had yet to fit."""
    folder = work.folder
    verdicts = InputCheck(folder, folder.plan()["settings"]).of_tiles(
        sorted(folder.tiles_with_tables().intersection(work.tiles))
    )
    changed = {tile: each.change for tile, each in verdicts.items() if each.change}
    for tile in list(changed)[:1]:
        log.info("Out of date: %s, such as %s (%s)", counted(len(changed), "tile"), tile, changed[tile])
    if is_remote(work.recipe.coadds):  # `status` would only say that it did not ask
        for doubt, count in Counter(each.doubt for each in verdicts.values() if each.doubt).items():
            log.warning("warning: %s cannot be checked: %s", counted(count, "tile"), doubt)
    return frozenset(changed.keys() | folder.requested())


def _renew_products(folder: RunFolder) -> None:
    """A fault of theirs does not undo a run."""
    from flows.products.maps.files import current_maps
    from flows.products.report.page import write_report

    try:
        if folder.maps.exists():
            current_maps(folder)
            log.info("The maps are up to date: %s", folder.maps)
    except (InputError, OSError) as error:
        log.warning("warning: the maps are out of date: %s", one_line(error))
    try:
        log.info("Report: %s", write_report(folder.path))
    except (InputError, OSError) as error:
        log.warning("warning: the report is out of date: %s", one_line(error))


def _write_rate(folder: RunFolder, progress: Progress) -> None:
    write_json(folder.rate_file, {**progress.pace(), "waiting": progress.waiting, "counts": progress.counts})


@dataclass(frozen=True)
class _Audience:
    progress: Progress
    reporter: Reporter

    def mark(self, tile: str, state: State, reason: str = "") -> None:
        self.progress.mark(tile, state, reason)
        self.reporter.mark(tile, state, reason)

    def wait(self, why: str | None) -> None:
        self.progress.wait(why)
