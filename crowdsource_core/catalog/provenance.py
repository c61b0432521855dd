"""The record of how a catalog was made. A table carries it as JSON, and both kinds of file keep it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from crowdsource_core import __version__

if TYPE_CHECKING:
    import pyarrow as pa

PROVENANCE_KEY = b"crowdsource"


class Provenance(TypedDict, total=False):
    """Each command gives the keys that apply to it."""

    software_version: str
    fit: dict[str, Any]
    """The settings."""
    psf: dict[str, str]
    """The model of each unWISE band."""
    astrometry: str
    astrometry_sha256: str
    """The table of corrected CRPIX."""
    reference: str
    reference_sha256: str
    ties: dict[str, Any]
    """The catalog that sets the frame, and each tile's tie to it."""
    epochs: Sequence[int] | str
    frame: dict[str, Any]
    headers: Sequence[str]
    warnings: Sequence[str]
    inputs: dict[str, Any]
    numbers_used: int
    fits: int
    """These six are of a tile of a run; the last three tell of its files and of its ids."""
    apertures: list[float]
    binning: int
    bands: dict[str, Any]
    """These two are of `fit`: what was given and what was measured of each image."""
    density: float
    seed: int
    """These two are of randoms."""


def provenance(settings: Any = None, **inputs: Unpack[Provenance]) -> Provenance:
    """The record of a fit by this release, with its `FitSettings` and what describes its inputs."""
    record = Provenance(software_version=__version__) | inputs
    return record | Provenance(fit=asdict(settings)) if settings else record


def with_provenance(table: pa.Table, record: Provenance) -> pa.Table:
    return table.replace_schema_metadata({PROVENANCE_KEY: json.dumps(record)})


def provenance_of(schema: pa.Schema) -> Provenance:
    return json.loads((schema.metadata or {}).get(PROVENANCE_KEY, b"{}"))
