"""The outcome of a validation, and its files."""

import io
import json
import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.table import Table
from matplotlib.figure import Figure

from crowdsource_core.errors import NO_ROOM, InputError
from crowdsource_core.io.atomic import written_atomically

_SUMMARY = "summary.json"


@dataclass(frozen=True)
class Validation:
    """Headline numbers, and a table and a figure under the name of each analysis."""

    summary: dict[str, Any]
    tables: dict[str, Table]
    figures: dict[str, Figure]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.json`, and each analysis as `NAME.csv` and `NAME.png`, over an earlier set."""
        folder = Path(folder)
        earlier = check_folder(
            folder, *(f"{name}.csv" for name in self.tables), *(f"{name}.png" for name in self.figures)
        )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._write_files(folder)
            # An earlier reliability must not pass for that of a validation with artificial stars.
            if earlier.get("reliability") and "reliability" not in self.tables:
                for ending in ("csv", "png"):
                    (folder / f"reliability.{ending}").unlink(missing_ok=True)
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            raise InputError(f"{folder}: cannot write there ({error.strerror})") from None

    def _write_files(self, folder: Path) -> None:
        """Write the result's files. None of them appears until all are written."""
        with ExitStack() as stack:

            def partial(name: str) -> Path:
                return stack.enter_context(written_atomically(folder / name))

            for name, table in self.tables.items():
                formats = {column: ".5g" for column in table.colnames if table[column].dtype.kind == "f"}
                table.write(text := io.StringIO(), format="csv", formats=formats)
                partial(f"{name}.csv").write_text(text.getvalue(), "utf-8")
            for name, figure in self.figures.items():
                figure.savefig(partial(f"{name}.png"), format="png")
            partial(_SUMMARY).write_text(json.dumps(self.summary, indent=2) + "\n", "utf-8")


def check_folder(folder: Path, *names: str) -> dict[str, Any]:
    """The summary of an earlier validation in a folder. Without one, no file may have any of the names."""
    with suppress(OSError, ValueError, TypeError):
        if {"sources", "depth", "reliability"} <= set(
            summary := json.loads((folder / _SUMMARY).read_bytes())
        ):
            return summary
    if taken := [name for name in (_SUMMARY, *names) if (folder / name).exists()]:
        raise InputError(
            f"{folder / taken[0]}: is not from a validation, so it is not replaced; choose another folder"
        )
    return {}
