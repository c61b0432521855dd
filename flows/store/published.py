"""An address at which catalogs are published: `versions/NAME` for each, and `latest`, which names one."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.files import located
from flows.errors import RunStopped, one_line

VERSIONS, LATEST, MANIFEST = "versions", "latest", "manifest.json"


class Store:
    """Files by their names below an fsspec address."""

    def __init__(self, url: str | os.PathLike[str]) -> None:
        import fsspec

        self.url = located(os.fspath(url), "the address")
        try:
            self.filesystem, self._root = fsspec.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self.url}: cannot open this kind of address ({error})") from None

    @contextmanager
    def faults(self) -> Iterator[None]:
        """Name the address in the errors of its filesystem, each of which has exceptions of its own."""
        try:
            yield
        except (InputError, RunStopped):
            raise
        except (FileNotFoundError, NotADirectoryError, PermissionError, NotImplementedError) as error:
            raise InputError(f"{self.url}: cannot be used ({one_line(error) or 'it is read-only'})") from None
        except Exception as error:
            raise RunStopped(f"{self.url}: {one_line(error)}; give the same command again") from error

    def path(self, name: str) -> str:
        return f"{self._root}/{name}"

    def exists(self, name: str) -> bool:
        return self.filesystem.exists(self.path(name))

    def info(self, name: str) -> dict[str, Any]:
        return self.filesystem.info(self.path(name))

    def open(self, name: str) -> IO[bytes]:
        return self.filesystem.open(self.path(name))

    def read(self, name: str) -> str:
        return self.filesystem.cat_file(self.path(name)).decode(errors="replace")

    def latest(self) -> str:
        if not re.fullmatch(r"unwise\w+", name := self.read(LATEST).strip()):
            raise InputError(f"{self.url}/{LATEST}: does not name a version of ours")
        return name

    def put(self, file: Path, name: str) -> None:
        self.filesystem.put_file(str(file), self._made_room(name))

    def copy(self, source: str, name: str) -> bool:
        """Copy a file within the store, if it is there and the store can."""
        try:
            self.filesystem.cp_file(self.path(source), self._made_room(name))
        except (NotImplementedError, FileNotFoundError):
            return False
        return True

    def replace(self, name: str, text: str) -> None:
        """A reader finds the whole of the old text or of the new."""
        self.filesystem.pipe_file(partial := self._made_room(f"{name}.partial"), text.encode())
        self.filesystem.mv(partial, self.path(name))

    def _made_room(self, name: str) -> str:
        if "s3" not in self.filesystem.protocol:  # which has no folders, and would make a mistyped bucket
            self.filesystem.makedirs(self.path(name).rpartition("/")[0], exist_ok=True)
        return self.path(name)
