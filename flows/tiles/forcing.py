"""The forced photometry of one tile, as a Dask task."""

import warnings
from pathlib import Path

import numpy as np

from crowdsource_core.errors import InputWarning
from flows.store.run_folder import RunFolder, discard
from flows.tiles.attempt import Attempt, Delivered
from flows.tiles.downloads import downloads_of


def targets_file(folder: RunFolder, tile: str) -> Path:
    """A tile's positions, with a line for each of: the rows of the user's table, RA, Dec, and any motions."""
    return folder.staging / f"{tile}.npy"


def force(attempt: Attempt) -> Delivered:
    """Measure a tile's positions. All on its image are fitted, but only those that it owns get rows."""
    from crowdsource_core.catalog.files import write_catalog
    from crowdsource_core.io.motions import Motions
    from crowdsource_core.io.positions import Positions
    from crowdsource_core.unwise.forced import force_tile, with_rows

    attempt.begin()
    folder, recipe = RunFolder(attempt.run), attempt.recipe
    rows, ra, dec, *motions = np.load(targets_file(folder, attempt.tile))
    with (
        downloads_of(attempt),
        warnings.catch_warnings(record=True, action="always", category=InputWarning) as said,
    ):
        table = force_tile(
            Positions(ra, dec, None, Motions(*motions) if motions else None),
            recipe.coadds,
            attempt.tile,
            epochs=recipe.epochs,
            bands=recipe.bands,
            settings=recipe.fit,
            psf_dir=recipe.psf_dir,
        )
    with attempt.private_folder() as own:
        write_catalog(with_rows(table, rows).filter(table["primary"]), path := own / "table.parquet")
        folder.accept_table(attempt.tile, path)
    discard(attempt.scratch)
    return Delivered(tuple(str(each.message) for each in said if each.category is InputWarning))
