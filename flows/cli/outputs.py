"""The files that a command writes."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from crowdsource_core.errors import InputError


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[str | Path] = ()) -> None:
    """Refuse a bad path for the "catalog" or another kind of output before the fit has cost time."""
    from crowdsource_core.catalog.files import CATALOG
    from crowdsource_core.io.outputs import BLINK, PAGE, PICTURE, RESIDUALS

    read = {
        Path(name).expanduser().resolve() for each in inputs for name in (each, str(each).rpartition("[")[0])
    }
    written = set()
    for name, path in outputs.items():
        if path is None:
            continue
        kind = {"catalog": CATALOG, "residuals": RESIDUALS, "picture": PICTURE, "blink": BLINK, "page": PAGE}[
            name
        ]
        if path.suffix.lower() not in kind.endings:
            raise InputError(f"{path}: the name must end in {' or '.join(kind.endings)}")
        if path.resolve() in written:
            raise InputError(f"{path}: named for both the catalog and the residuals")
        written.add(path.resolve())
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        for fault, cause in (
            (path.is_dir(), "it is a folder"),
            (not folder.is_dir(), f"{folder} is not a folder"),
            (not os.access(folder, os.W_OK), f"{folder} is read-only"),
            (path.resolve() in read, "it is one of the inputs"),
        ):
            if fault:
                raise InputError(f"{path}: cannot be written ({cause})")
        kind.check(path)
