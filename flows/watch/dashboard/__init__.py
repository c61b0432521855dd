"""The Survey page of the Dask dashboard: the driver posts its progress, and the scheduler serves it."""

import asyncio
import time
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from distributed import Client, Scheduler
from tornado.web import RequestHandler

from crowdsource_core.unwise.grid.tiles import tile_frame, tile_ids
from flows.services.dask_internals import PAGE_TEMPLATES, add_route, dashboard_menus, has_dashboard
from flows.watch.progress import Progress
from flows.watch.status import describe_hours

_METADATA_KEY = "crowdsource-survey"
_NOT_IN_RUN = " "
_ANSWER_SECONDS = 60
_MOST_FAILURES, _LONGEST_REASON = 200, 500
_ENDS = "Finished", "Failed", "Interrupted"
_LOOK_SECONDS, _LOOKS = 0.05, 100


def add_survey_page(client: Client) -> str | None:
    """Add the Survey page, and return its address; or None if the scheduler has no dashboard."""
    if not client.run_on_scheduler(_add_routes, callback_timeout=_ANSWER_SECONDS):
        return None
    return f"{client.dashboard_link.removesuffix('status')}survey"


def post_progress(client: Client, progress: Progress) -> None:
    pace = progress.pace()
    snapshot = {
        "run": str(progress.run),
        "client": client.id,
        "posted": str(time.time()),
        "step": "Waiting" if progress.waiting else progress.step,
        "note": progress.waiting or progress.outcome,
        "failures": [
            (tile, reason if len(reason) <= _LONGEST_REASON else f"…{reason[-_LONGEST_REASON:]}")
            for tile, reason in islice(progress.failures.copy().items(), _MOST_FAILURES)
        ],
        "rate": pace["tiles_per_hour"],
        "left": None if pace["hours_left"] is None else describe_hours(pace["hours_left"]),
        "states": "".join([progress.states.get(tile, _NOT_IN_RUN) for tile in _sky()["ids"]]),
    }
    client.set_metadata([_METADATA_KEY], snapshot)
    if snapshot["step"] in _ENDS:  # a page that is open must have it before a run's own scheduler stops
        time.sleep(3 * _LOOK_SECONDS)


@cache
def _sky() -> dict[str, list[Any]]:
    frames = [tile_frame(tile) for tile in tile_ids()]
    return {
        "ids": [frame.tile for frame in frames],
        "ra": [round(frame.ra, 3) for frame in frames],
        "dec": [round(frame.dec, 3) for frame in frames],
    }


class _SurveyHandler(RequestHandler):
    def initialize(self, scheduler: Scheduler, navigation: dict[str, Any]) -> None:
        self.scheduler, self.navigation = scheduler, navigation

    async def get(self, resource: str | None) -> None:
        if resource == "/progress.json":
            for _ in range(_LOOKS):  # the answer waits for news, so that none is missed
                if self._snapshot().get("posted", "") != self.get_argument("after", None):
                    break
                await asyncio.sleep(_LOOK_SECONDS)
            self.write(self._snapshot())
        elif resource == "/":
            self.redirect("../survey")  # the page's links are relative
        elif resource == "/tiles.json":
            self.write(_sky())
        else:
            self.write(_render_page(self.navigation))

    def _snapshot(self) -> dict[str, Any]:
        """The last that a run posted. One that was killed could not say so."""
        snapshot = self.scheduler.get_metadata([_METADATA_KEY], {})
        if (
            snapshot
            and snapshot["step"] not in _ENDS
            and snapshot.get("client") not in self.scheduler.clients
        ):
            return snapshot | {"step": "Interrupted", "note": "", "posted": "gone"}
        return snapshot


def _render_page(navigation: dict[str, Any]) -> str:
    from jinja2 import Environment, FileSystemLoader

    folders = [Path(__file__).parent, PAGE_TEMPLATES]
    return (
        Environment(loader=FileSystemLoader(folders), autoescape=True)
        .get_template("survey.html")
        .render(navigation)
    )


def _add_routes(dask_scheduler: Scheduler) -> bool:
    if not has_dashboard(dask_scheduler):
        return False
    navigation = dashboard_menus(dask_scheduler)
    if "survey" not in navigation["pages"]:
        navigation["pages"].insert(1, "survey")
        route = r"(?:/.*)?/survey(/progress\.json|/tiles\.json|/)?"
        arguments = {"scheduler": dask_scheduler, "navigation": navigation}
        add_route(dask_scheduler, route, _SurveyHandler, arguments)
    return True
