"""What a catalog was made from: for its readers, and so that a merge can skip what is unchanged."""

import hashlib
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from crowdsource_core import __version__
from flows.store.files import write_json
from flows.store.run_folder import RunFolder

_RECORD, _PROVENANCE = ".inputs.json", "provenance.json"


def table_versions(folder: RunFolder) -> dict[str, str | None]:
    """For each planned tile, a token that changes when its table does; None if it has no table."""
    present = folder.tiles_with_tables()

    def version(tile: str) -> str:
        status = folder.table(tile).stat()
        return f"{status.st_mtime_ns}:{status.st_size}"

    return {tile: version(tile) if tile in present else None for tile in folder.plan()["tiles"]}


def signature(tiles: Iterable[str], versions: dict[str, str | None], *details: Any) -> str:
    inputs = [*((tile, versions[tile]) for tile in tiles), *details]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:24]


def read_record(catalog: Path) -> dict[str, Any]:
    try:
        return json.loads((catalog / _RECORD).read_bytes())
    except (FileNotFoundError, ValueError):
        return {"catalog": None, "partitions": {}}


def write_record(catalog: Path, versions: dict[str, str | None], partitions: dict[str, str]) -> None:
    write_json(catalog / _RECORD, {"catalog": signature(versions, versions), "partitions": partitions})


def write_provenance(catalog: Path, folder: RunFolder, counts: dict[str, int]) -> None:
    run = {key: value for key, value in folder.plan().items() if key != "tiles"}
    merged = datetime.now(UTC).isoformat(timespec="seconds")
    write_json(
        catalog / _PROVENANCE, {"merged": merged, "merged_by": __version__, "rows": counts, "run": run}
    )


def read_counts(catalog: Path) -> dict[str, int]:
    """What became of the tiles' rows; empty for a catalog of version 0.1."""
    try:
        return json.loads((catalog / _PROVENANCE).read_bytes())["rows"]
    except (FileNotFoundError, ValueError, KeyError):
        return {}


def is_current(folder: RunFolder) -> bool:
    if not (recorded := read_record(folder.catalog)["catalog"]):
        return False
    versions = table_versions(folder)
    return recorded == signature(versions, versions)
