"""Preloaded by the scheduler: `dask scheduler --preload flows.scheduler_setup`.

Its dashboard has no password, so it must only show things.
"""

from distributed import Scheduler
from tornado.web import HTTPError, RequestHandler

from flows.services.dask_internals import add_route, dashboard_menus

# Dask's API retires workers, its proxy leads on to theirs, and its Hardware page makes them run benchmarks.
_ACTING = r".*/(?:api/|proxy/|(?:individual-)?hardware).*"


class _Refusal(RequestHandler):
    def prepare(self) -> None:
        raise HTTPError(403)


def dask_setup(scheduler: Scheduler) -> None:
    add_route(scheduler, _ACTING, _Refusal)
    menu = dashboard_menus(scheduler)["plots"]
    menu[:] = [entry for entry in menu if "hardware" not in entry["url"]]
