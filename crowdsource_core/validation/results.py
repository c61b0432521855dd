"""The outcome of a validation, and its files."""

import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.table import Table
from matplotlib.figure import Figure

from crowdsource_core.errors import InputError


@dataclass(frozen=True)
class Validation:
    """Headline numbers, and a table and a figure under the name of each analysis."""

    summary: dict[str, Any]
    tables: dict[str, Table]
    figures: dict[str, Figure]

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.json`, and each analysis as `NAME.csv` and `NAME.png`."""
        folder = Path(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
                self._write_files(Path(scratch))
                # An earlier run's reliability must not pass for that of a run with artificial stars.
                for ending in ("csv", "png"):
                    (folder / f"reliability.{ending}").unlink(missing_ok=True)
                for file in Path(scratch).iterdir():
                    file.replace(folder / file.name)
        except OSError as error:
            raise InputError(f"{folder}: cannot write there ({error.strerror})") from None

    def _write_files(self, folder: Path) -> None:
        (folder / "summary.json").write_text(json.dumps(self.summary, indent=2) + "\n", "utf-8")
        for name, table in self.tables.items():
            formats = {column: ".5g" for column in table.colnames if table[column].dtype.kind == "f"}
            table.write(folder / f"{name}.csv", formats=formats)
        for name, figure in self.figures.items():
            figure.savefig(folder / f"{name}.png")
