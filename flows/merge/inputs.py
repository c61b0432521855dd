"""What a catalog was made from: for its readers, and so that a merge can skip what is unchanged."""

import hashlib
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.io.checksums import file_checksum, verify_parquet
from flows.store.files import read_json, write_json
from flows.store.run_folder import RunFolder

_RECORD, _PROVENANCE = ".inputs.json", "provenance.json"
_COUNTS = "sources", "non_primary_left", "non_primary_uncovered", "seam_rows_added", "seam_rows_dropped"

Checksums = dict[str, int]
"""The CRC-32 of some files, by their paths within the catalog."""


def table_versions(folder: RunFolder) -> dict[str, str | None]:
    """For each planned tile, a token that changes when its table does; None if it has no table."""
    present = folder.tiles_with_tables()
    return {tile: folder.table_version(tile) if tile in present else None for tile in folder.plan()["tiles"]}


def check_tables(folder: RunFolder) -> None:
    """Refuse to merge a damaged tile, since the last catalog has the only copy of its rows."""
    for failure in folder.damaged_tables().values():
        raise InputError(failure.reason)


def signature(tiles: Iterable[str], versions: dict[str, str | None], *details: Any) -> str:
    inputs = [*((tile, versions[tile]) for tile in tiles), *details]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:24]


def read_record(catalog: Path) -> dict[str, Any]:
    """The signatures of the catalog and its `partitions`, and since 0.4.0 the checksums of its `files`."""
    record = read_json(catalog / _RECORD, catalog=str, partitions=dict) or {"catalog": None, "partitions": {}}
    return record | {"files": record["files"] if isinstance(record.get("files"), dict) else {}}


def own_files(record: dict[str, Any]) -> list[str]:
    if not record["files"]:
        raise InputError(
            "a catalog of an earlier release has no checksums; `crowdsource merge` gives it some"
        )
    return list(record["files"])


def write_record(
    catalog: Path, versions: dict[str, str | None], partitions: dict[str, str], known: Checksums
) -> None:
    """Write the catalog's last file, with the checksums of the others, of which some are `known`."""
    names = sorted(path.relative_to(catalog).as_posix() for path in catalog.rglob("*") if path.is_file())
    files = {name: known[name] if name in known else file_checksum(catalog / name) for name in names}
    write_json(
        catalog / _RECORD,
        {"catalog": signature(versions, versions), "partitions": partitions, "files": files},
    )


def write_provenance(catalog: Path, folder: RunFolder, counts: dict[str, int]) -> None:
    run = {key: value for key, value in folder.plan().items() if key not in ("tiles", "adopted")}
    merged = datetime.now(UTC).isoformat(timespec="seconds")
    write_json(
        catalog / _PROVENANCE, {"merged": merged, "merged_by": __version__, "rows": counts, "run": run}
    )


def read_counts(catalog: Path) -> dict[str, int]:
    """What became of the tiles' rows; empty for a catalog of version 0.1."""
    rows = (read_json(catalog / _PROVENANCE, rows=dict) or {}).get("rows", {})
    return rows if all(isinstance(rows.get(name), int) for name in _COUNTS) else {}


def is_current(folder: RunFolder) -> bool:
    """Whether the catalog is that of today's tables, and both are undamaged."""
    if not (recorded := read_record(folder.catalog)["catalog"]):
        return False
    versions = table_versions(folder)
    return recorded == signature(versions, versions) and not (
        folder.damaged_tables() or catalog_damage(folder)
    )


def catalog_damage(folder: RunFolder) -> str:
    """The first file of the catalog that is damaged or absent; nothing if there is none, or no catalog."""
    record = read_record(folder.catalog)
    if not record["catalog"]:
        return ""

    def verify() -> None:
        for name, checksum in record["files"].items():
            if not (path := folder.catalog / name).is_file() or file_checksum(path) != checksum:
                raise ValueError(f"{name} is {'damaged' if path.exists() else 'absent'}")
        if not record["files"]:
            _verify_early_catalog(folder.catalog)

    damage = folder.integrity.damage("catalog", _files(folder.catalog, record), verify)
    return damage and f"{folder.catalog}/{damage}"


def record_as_sound(folder: RunFolder) -> None:
    """Record the catalog as undamaged, since the merge has just written or verified each file."""
    folder.integrity.record("catalog", _files(folder.catalog, read_record(folder.catalog)))


def _files(catalog: Path, record: dict[str, Any]) -> list[Path]:
    return (
        [catalog / name for name in (_RECORD, *record["files"])]
        if record["files"]
        else sorted(catalog.rglob("*"))
    )


def _verify_early_catalog(catalog: Path) -> None:
    """Verify a catalog that has no checksums: each partition that its footers name must be readable."""
    import pyarrow.parquet as pq

    for path in catalog.glob("objects*/dataset/_metadata"):
        try:
            footers, dataset = pq.read_metadata(path), path.parent
            for name in {footers.row_group(i).column(0).file_path for i in range(footers.num_row_groups)}:
                verify_parquet(path := dataset / name)
        except (OSError, ValueError):
            raise ValueError(
                f"{path.relative_to(catalog)} is {'damaged' if path.exists() else 'absent'}"
            ) from None
