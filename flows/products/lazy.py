"""A run's merged catalog in LSDB, with magnitudes and the clean sample."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

from crowdsource_core.catalog.tables import (
    CLEAN_INPUTS,
    MAGNITUDE_INPUTS,
    bands_of,
    is_clean,
    magnitude_columns,
)
from crowdsource_core.errors import InputError, did_you_mean
from flows.products.reading import open_run


def open_catalog(
    run: str | os.PathLike[str],
    *,
    clean: bool | str = False,
    columns: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Open a run's catalog as a lazy `lsdb.Catalog`, with the magnitudes that `Run.tile` gives.

    Args:
        run: A run folder, or an address that `publish` wrote to.
        clean: Keep only the rows that `is_clean` keeps: in a band such as "w1", or if True in all.
        columns: The columns to keep besides `ra` and `dec`, among them magnitudes. Few are read more quickly.
        options: Those of `lsdb.open_catalog`, such as `search_filter`.

    Example:
        >>> rows = open_catalog("run", clean="w1", columns=["mag_model_w1"]).compute()
        >>> list(rows.columns), bool(rows["mag_model_w1"].max() < 19)
        (['ra', 'dec', 'mag_model_w1'], True)
    """
    try:
        import lsdb
    except ImportError:
        raise InputError("open_catalog needs LSDB, which `pip install lsdb` installs") from None
    if not isinstance(clean, bool | str):
        raise InputError(f"clean must be True, False or one band, not {clean!r}")
    columns = [columns] if isinstance(columns, str) else columns
    opened, band = open_run(run), clean.lower() if isinstance(clean, str) else None
    if band and band not in opened.bands:
        raise InputError(f"{opened.path}: has no band {band!r}, only {' and '.join(opened.bands)}")
    if isinstance(opened.catalog_path, os.PathLike) and not opened.catalog_path.exists():
        raise InputError(f"{opened.path}: has no catalog yet; `crowdsource merge` makes one")
    catalog = lsdb.open_catalog(opened.catalog_path, **options)
    kept = None if columns is None else list(dict.fromkeys(["ra", "dec", *columns]))
    if kept:
        known = list(_with_magnitudes(catalog.meta, False, None, None).columns)
        for name in set(kept).difference(known):
            raise InputError(f"{opened.path}: has no column {name!r}{did_you_mean(name, known)}")
        inputs = {"flags_info", *MAGNITUDE_INPUTS, *(CLEAN_INPUTS if clean else ())}
        needed = {*kept, *(f"{name}_{each}" for name in inputs for each in opened.bands)}
        catalog = lsdb.open_catalog(
            opened.catalog_path, columns=[name for name in catalog.columns if name in needed], **options
        )
    return catalog.map_partitions(partial(_with_magnitudes, clean=bool(clean), band=band, kept=kept))


def _with_magnitudes(rows: Any, clean: bool, band: str | None, kept: list[str] | None) -> Any:
    rows = rows[is_clean(rows, band)] if clean else rows
    added = {
        name: each.value for b in bands_of(rows.columns) for name, each in magnitude_columns(rows, b).items()
    }
    return rows.assign(**added)[kept or slice(None)]
