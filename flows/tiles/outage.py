"""An outage of the coadds' server, which is the run's trouble and not that of the tiles which met it."""

import logging
import random
import time
from datetime import datetime, timedelta
from secrets import token_hex

from distributed import Client, Future

from crowdsource_core.errors import InputError
from crowdsource_core.io.remote_errors import Unavailable
from crowdsource_core.unwise.coadds.files import Base
from crowdsource_core.unwise.coadds.search import TileFiles
from flows.config.settings import Cluster
from flows.errors import RunStopped, one_line
from flows.tiles.work import Work

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 600.0
_LONGEST_RETRY_AFTER = 3600.0


class Outage:
    """While it lasts no download starts, and the server gets one request after each pause.

    Those ask in turn for the file that failed and for another tile's. If the other comes, and straight
    after it the first still does not, the fault is that one file's.
    """

    def __init__(self, client: Client, cluster: Cluster, work: Work) -> None:
        self._client, self._cluster, self._work = client, cluster, work
        self.spell = token_hex(4)
        """Names the time between two pauses."""
        self.note: str | None = None
        """What to tell the user; None unless downloads are paused."""
        self._tile, self._error = "", Unavailable()
        self._began: float | None = None
        self._pauses, self._next_probe = 0, 0.0
        self.probe: Future | None = None
        self._asks_other = self._other_came = False

    def met(self, tile: str, spell: str, error: Unavailable) -> None:
        if spell == self.spell:
            self.spell, self._tile = token_hex(4), tile
            self._began = self._began or time.monotonic()
            self._error, self._asks_other, self._other_came = error, False, False
            self._pause(error)
            log.warning("Waiting: %s", self.note)
        else:
            asked = min(error.retry_after, _LONGEST_RETRY_AFTER)
            self._next_probe = max(self._next_probe, time.monotonic() + asked)

    def downloaded(self) -> None:
        """Note that a whole tile came. Only that ends the count: a server may pass a probe and fail."""
        if not self.note:
            self._began, self._pauses = None, 0

    def advance(self, *, is_idle: bool) -> tuple[str, Unavailable] | None:
        """Probe if it is time to. Returns a tile, with its error, if the fault proves to be its own."""
        if not self.note:
            return None
        if self.probe:
            return self._judge(self.probe) if self.probe.done() else None
        limit = self._cluster.outage_seconds
        if is_idle and self._began and time.monotonic() - self._began > limit:
            raise RunStopped(
                f"the server has been unavailable for {limit:g} s ({self._error}); rerun to resume"
            )
        if time.monotonic() >= self._next_probe:
            self.probe = self._submit_probe()
        return None

    def _submit_probe(self) -> Future:
        recipe, key = self._work.recipe, f"probe-{token_hex(4)}"
        others = [tile for tile in self._work.folder.plan()["tiles"] if tile != self._tile]
        self._asks_other &= bool(others)
        if self._asks_other:
            return self._client.submit(
                probe_tile, recipe.coadds, random.choice(others), recipe.bands[0], key=key
            )
        return self._client.submit(probe_file, self._error.url, key=key)

    def _judge(self, probe: Future) -> tuple[str, Unavailable] | None:
        answer = probe.result(timeout=self._cluster.timeout_seconds) if probe.status == "finished" else False
        probe.release()
        self.probe, follows_other = None, self._other_came
        self._other_came, self._asks_other = self._asks_other and answer is True, not self._asks_other
        if self._other_came:
            return None
        if follows_other and isinstance(answer, Unavailable):
            self.note = None
            self.downloaded()
            return self._tile, answer
        if answer is True:
            log.info("The server answers again")
            self.note = None
        else:
            self._pause(answer or self._error)
        return None

    def _pause(self, error: Unavailable) -> None:
        growing = min(self._cluster.retry_seconds * 2 ** min(self._pauses, 30), _LONGEST_PAUSE)
        seconds = max(growing, min(error.retry_after, _LONGEST_RETRY_AFTER), 0.1)
        self._pauses, self._next_probe = self._pauses + 1, time.monotonic() + seconds
        until = datetime.now().astimezone() + timedelta(seconds=seconds)
        self.note = f"downloads are paused until {until:%H:%M:%S %Z}: {one_line(error)}"


def probe_file(url: str) -> Unavailable | bool:
    """Whether the server gives a final answer for a file, whatever it says."""
    from crowdsource_core.io.remote import DownloadPolicy, download, downloading

    try:
        with downloading(DownloadPolicy(longest_pause=0)):
            download(url, len)
    except Unavailable as error:
        return error
    except (InputError, FileNotFoundError):
        pass
    return True


def probe_tile(base: Base, tile: str, band: str) -> Unavailable | bool:
    """Whether a tile's image can be downloaded."""
    from crowdsource_core.io.remote import DownloadPolicy, downloading

    try:
        with downloading(DownloadPolicy(longest_pause=0)):
            return TileFiles(base, tile).find(f"{band}-img-m.fits") is not None
    except Unavailable as error:
        return error
    except InputError:
        return False
