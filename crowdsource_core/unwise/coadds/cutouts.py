"""Coadds as the cutout service sends them: a few files for each tile that a place touches."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.errors import InputError
from crowdsource_core.fit.regions.seams import TWIN_REACH, settle
from crowdsource_core.io.archives import member_names
from crowdsource_core.io.links import check_links

from ..grid.frame import PIXEL_RADIANS, TILE_PIXELS, TileFrame, unit_vectors
from ..grid.tiles import primary_tile
from .epochs import Epochs, chosen_epochs
from .files import (
    MASK,
    Base,
    NoCoadd,
    epoch_base,
    full_depth_bases,
    is_archive,
    is_remote,
    local_epochs,
    places_of,
    root_of,
)
from .reading import Coadds

if TYPE_CHECKING:
    import pyarrow as pa

CUTOUT_NOTE = "cutouts have no msk or n-u files, so no artifact is flagged"
_BAND_FILE = re.compile(r"unwise-(\d{4}[pm]\d{3})-(\w+)-(?:img|invvar|n)-m\.fits(\.gz|\.fz)?")


def held_tiles(base: Base) -> dict[str, set[str]]:
    """The tiles that have files in some located folders or archives, and the bands of each."""
    held: dict[str, set[str]] = {}
    errors = []
    for place in places_of(base):
        for each in dict.fromkeys([place, full_depth_bases(place)[0]]):
            try:
                for tile, bands in _held_in(each).items():
                    held.setdefault(tile, set()).update(bands)
            except NoCoadd as error:
                errors.append(error)
    if not held:
        raise errors[0]
    return dict(sorted(held.items()))


def _held_in(base: str) -> dict[str, set[str]]:
    if is_remote(base):
        raise InputError(f"{base}: a URL gives no listing, so name a tile")
    if is_archive(base):
        names = member_names(Path(base))
    elif Path(base).is_dir():
        layouts = "", "????[pm]???/", "[0-9][0-9][0-9]/????[pm]???/"
        for folders in ("[0-9][0-9][0-9]", *layouts[1:]):
            for folder in Path(base).glob(folders.rstrip("/")):
                check_links(folder)
        names = [path.name for layout in layouts for path in Path(base).glob(f"{layout}unwise-*")]
    else:
        check_links(Path(base))
        raise NoCoadd(f"{base}: no such folder or archive of coadds")
    held: dict[str, set[str]] = {}
    for found in filter(None, map(_BAND_FILE.fullmatch, sorted(names))):
        if found[2] in BANDS:
            held.setdefault(found[1], set()).add(found[2])
    if not held:
        hint = "; it has epochs, so choose among them" * bool(local_epochs(base))
        raise NoCoadd(f"{base}: holds no coadd (no file is named like unwise-1497p015-w1-img-m.fits){hint}")
    return held


def held_over_epochs(base: Base, epochs: Epochs) -> dict[str, set[str]]:
    """The tiles that have an image in any of some epochs, and the bands of each."""
    if is_remote(root := root_of(base)):
        return held_tiles(root)
    held: dict[str, set[str]] = {}
    for epoch in chosen_epochs(epochs) or local_epochs(root):
        for tile, bands in held_tiles(epoch_base(root, epoch)).items():
            held.setdefault(tile, set()).update(bands)
    if not held:
        raise NoCoadd(f"{root}: has no epochs (expected folders such as e000)")
    return dict(sorted(held.items()))


def usual_gaps(coadds: Coadds) -> list[str]:
    """The warnings that CUTOUT_NOTE stands for: none, unless this is such a cutout."""
    never_sent = [f"-{band}-n-u.fits" for band in coadds.bands] + [f"-{MASK}"]
    gaps = [message for message in coadds.warnings if any(ending in message for ending in never_sent)]
    is_cutout = min(coadds.frame.shape) < TILE_PIXELS and len(gaps) == len(never_sent)
    return gaps if is_cutout else []


def each_source_once(frames: Sequence[TileFrame], tables: Sequence[pa.Table]) -> pa.Table:
    """The catalogs of tiles that may overlap, as one.

    A source comes from the tile that it is farthest inside, of those whose cutouts show it. Two fits of one
    source may disagree about that, so twins are settled as on any seam.
    """
    import pyarrow as pa
    from scipy.spatial import KDTree

    table = pa.concat_tables(tables)
    part = np.repeat(np.arange(len(tables)), list(map(len, tables)))
    ra, dec = (table[name].to_numpy() for name in ("ra", "dec"))
    own, rival = np.zeros(len(table)), np.full(len(table), np.inf)
    for number, frame in enumerate(frames):
        x, y = frame.to_pixel(ra, dec)
        middle = (TILE_PIXELS - 1) / 2
        offset = np.maximum(abs(x + frame.x0 - middle), abs(y + frame.y0 - middle))
        is_shown = (np.minimum(x, y) >= -0.5) & (x < frame.shape[1] - 0.5) & (y < frame.shape[0] - 0.5)
        own[part == number] = offset[part == number]
        rival = np.where(is_shown & (part != number), np.minimum(rival, offset), rival)
    places = unit_vectors(ra, dec) / PIXEL_RADIANS
    first, second = KDTree(places).query_pairs(TWIN_REACH, output_type="ndarray").T
    paired, beaten = settle(part, -own, first, second, np.linalg.norm(places[first] - places[second], axis=1))
    primary = np.isin(primary_tile(ra, dec), [frame.tile for frame in frames])
    column = table.schema.get_field_index("primary")
    table = table.set_column(column, table.schema.field(column), pa.array(primary))
    return table.filter(((own <= rival) | paired) & ~beaten)
