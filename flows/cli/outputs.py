"""The files that a command writes."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from crowdsource_core.errors import InputError


def check_outputs(outputs: Iterable[tuple[Path | None, str]], inputs: Iterable[str | Path] = ()) -> None:
    """Each path comes with the endings that it may have. Checked before the fit, so a slip costs no time."""
    from crowdsource_core.unwise.coadds.files import is_coadd_name

    read = {
        Path(name).expanduser().resolve() for each in inputs for name in (each, str(each).rpartition("[")[0])
    }
    written = set()
    for path, endings in outputs:
        if path is None:
            continue
        if path.suffix.lower() not in endings.split():
            raise InputError(f"{path}: the name must end in {' or '.join(endings.split())}")
        if path.resolve() in written:
            raise InputError(f"{path}: named for both the catalog and the residuals")
        written.add(path.resolve())
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        for fault, cause in (
            (path.is_dir(), "it is a folder"),
            (not folder.is_dir(), f"{folder} is not a folder"),
            (not os.access(folder, os.W_OK), f"{folder} is read-only"),
            (path.exists() and is_coadd_name(path.name), "it is a coadd"),
            (path.resolve() in read, "it is one of the inputs"),
        ):
            if fault:
                raise InputError(f"{path}: cannot be written ({cause})")


def save_catalog(table: Any, path: Path) -> None:
    from crowdsource_core.catalog.files import write_catalog

    path.parent.mkdir(parents=True, exist_ok=True)
    write_catalog(table, path)


def save_pieces(tables: Iterable[Any], path: Path, record: dict[str, Any]) -> int:
    """`save_catalog` with a record of how it was made. The first piece begins the file. Counts the rows."""
    from crowdsource_core.catalog.files import catalog_writer, with_provenance

    write, rows = None, 0
    with ExitStack() as stack:
        for table in (with_provenance(each, record) for each in tables):
            path.parent.mkdir(parents=True, exist_ok=True)
            write = write or stack.enter_context(catalog_writer(path, table.schema))
            write(table)
            rows += len(table)
    return rows
