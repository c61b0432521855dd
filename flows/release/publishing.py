"""`crowdsource publish`: a run's catalog at any fsspec address, as a version that never changes."""

import hashlib
import json
import logging
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, NamedTuple

from crowdsource_core.errors import InputError
from crowdsource_core.io.text import counted
from flows.errors import RunStopped
from flows.merge.inputs import is_current, own_files, read_record
from flows.products.maps.files import current_maps
from flows.products.report.page import write_report
from flows.store.files import locked
from flows.store.published import LATEST, MANIFEST, VERSIONS, Store
from flows.store.run_folder import RunFolder
from flows.watch.status import read_status

log = logging.getLogger(__name__)

_COLLECTION = "collection.properties"
_TRANSFERS = 4


class Checksums(NamedTuple):
    size: int
    sha256: str
    md5: str
    """Which an object store gives as the ETag of a file that came in one piece."""

    @classmethod
    def of(cls, file: IO[bytes]) -> "Checksums":
        size, digests = 0, (hashlib.sha256(), hashlib.md5(usedforsecurity=False))
        while piece := file.read(2**22):
            size += len(piece)
            for digest in digests:
                digest.update(piece)
        return cls(size, digests[0].hexdigest(), digests[1].hexdigest())


def publish_run(run: str | os.PathLike[str], url: str | os.PathLike[str]) -> str:
    """Copy a finished run's catalog, maps, report and provenance to an address, and make it the latest there.

    It resumes if it is called again. Only one run at a time may be published to an address.

    Returns:
        The address of the version.

    Example:
        >>> "/versions/unwise_run_" in publish_run("run", "published")
        True
    """
    folder, store = RunFolder(run), Store(url)
    _check_finished(folder)
    if folder.path in (place := Path(store.url)).parents or place == folder.path:
        raise InputError(f"{store.url}: lies inside the run; publish it elsewhere")
    current_maps(folder)
    write_report(folder.path)
    with locked(folder.path), store.faults():
        if not is_current(folder):
            raise InputError(f"{folder.path}: changed while it was being prepared; publish it again")
        collection = (folder.catalog / _COLLECTION).read_text()
        name, last = re.findall(r"(?m)^obs_collection\s*=\s*(\w+)", collection)[0], _latest(store)
        version = f"{VERSIONS}/{name}"
        if not store.exists(f"{version}/{MANIFEST}"):
            _send_version(store, _files_of(folder), version, last)
        # LSDB reads this file at the address itself, so its tables are named from there.
        store.replace(_COLLECTION, re.sub(r"(?m)([=\s])(objects\w*)(?=\s|$)", rf"\1{version}/\2", collection))
        store.replace(LATEST, f"{name}\n")
    return f"{store.url}/{version}"


def _check_finished(folder: RunFolder) -> None:
    status = read_status(folder.path)
    if status.running:
        raise InputError(f"{folder.path}: is still going")
    if (
        len(status.failed) + len(set(status.pending) - status.outdated.keys())
        or not status.catalog_is_current
    ):
        raise InputError(f"{folder.path}: is not finished; {folder.command('rerun')} finishes it")
    if status.outdated:  # the catalog is still whole, and a schedule's coadds may change at any time
        log.warning(
            "warning: the coadds of %s have changed since the fit", counted(len(status.outdated), "tile")
        )


def _latest(store: Store) -> str | None:
    """The latest version. Pointers that are not ours are not replaced."""
    if store.exists(_COLLECTION) and f"{VERSIONS}/unwise" not in store.read(_COLLECTION):
        raise InputError(f"{store.url}: holds another catalog; choose another address")
    return store.latest() if store.exists(LATEST) else None


def _files_of(folder: RunFolder) -> dict[str, Path]:
    """By their names in the version. Files that users have put in the run stay there."""
    files = {name: folder.catalog / name for name in own_files(read_record(folder.catalog))}
    maps = {f"maps/{each.name}.fits": folder.maps / f"{each.name}.fits" for each in current_maps(folder)}
    return files | maps | {folder.report.name: folder.report}


def _send_version(store: Store, files: dict[str, Path], version: str, last: str | None) -> None:
    manifest = f"{VERSIONS}/{last}/{MANIFEST}"
    earlier = json.loads(store.read(manifest))["files"] if last and store.exists(manifest) else {}

    def send(name: str) -> tuple[str, Checksums]:
        with files[name].open("rb") as file:
            wanted, target = Checksums.of(file), f"{version}/{name}"
        if _holds(store, target, wanted):
            return "already there", wanted
        source = f"{VERSIONS}/{last}/{name}"
        is_unchanged = earlier.get(name, {}).get("sha256") == wanted.sha256
        if is_unchanged and store.copy(source, target) and _holds(store, target, wanted):
            return "copied from the last version", wanted
        store.put(files[name], target)
        if not _holds(store, target, wanted):
            raise RunStopped(f"{store.url}/{target}: differs from what was sent; publish it again")
        return "sent", wanted

    pool = ThreadPoolExecutor(_TRANSFERS)
    try:
        outcomes = dict(zip(files, pool.map(send, files), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
    ways = [way for way, _ in outcomes.values()]
    log.info("Files: %s", ", ".join(f"{ways.count(way):,} {way}" for way in sorted(set(ways))))
    listed: dict[str, Any] = {
        name: {"size": each.size, "sha256": each.sha256} for name, (_, each) in outcomes.items()
    }
    store.replace(f"{version}/{MANIFEST}", json.dumps({"files": listed}, indent=1))


def _holds(store: Store, name: str, wanted: Checksums) -> bool:
    if not store.exists(name) or (info := store.info(name))["size"] != wanted.size:
        return False
    if str(info.get("ETag")).strip('"') == wanted.md5:
        return True
    with store.open(name) as file:
        return Checksums.of(file) == wanted
