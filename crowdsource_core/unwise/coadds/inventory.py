"""The files that a fit of a tile would read now, found as the fit finds them but without their pixels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from crowdsource_core.catalog.bands import bands_with_epochs
from crowdsource_core.io.file_versions import Version, version_of
from crowdsource_core.io.remote_errors import Forbidden

from .epochs import EpochReader, Epochs, chosen_epochs, full_depth_candidates
from .files import MASK, PLANE_ENDINGS, Base, epoch_base, is_remote, places_of, root_of
from .search import Series, TileFiles


def name_in_record(location: str) -> str:
    """A file's name wherever it lies and however it is packed, such as w1-img-m or e004/w2-n-u."""
    found = re.search(
        r"(?:/(e\d{3}))?(?:/\d{3})?(?:/\d{4}[pm]\d{3})?/unwise-\w{8}-([\w-]+)\.fits[.\w]*$", location
    )
    assert found
    return "/".join(filter(None, found.groups()))


@dataclass
class Inventory:
    tile: str
    files: dict[str, tuple[str, Version]] = field(default_factory=dict)
    """The location and version of each, by its `name_in_record`."""
    folders: set[str] = field(default_factory=set)
    """The local ones in which a new file would be found."""

    @classmethod
    def of(cls, base: Base, tile: str, bands: Sequence[str], epochs: Epochs | None) -> "Inventory":
        inventory = cls(tile)
        if not epochs:
            inventory._add(base, bands, Series())
            return inventory
        root, timed, series = root_of(base), bands_with_epochs(bands), Series()
        any(inventory._add(each, bands, Series()) for each in full_depth_candidates(root))
        if chosen := chosen_epochs(epochs):
            for epoch in chosen:
                inventory._add(epoch_base(root, epoch), timed, series)
            return inventory
        for place in filter(lambda each: not is_remote(each), places_of(root)):
            inventory.folders |= {place, *map(str, Path(place).glob("time_resolved*atlas.fits"))}
        reader = EpochReader(root, tile, timed, None)
        list(reader.walk(lambda folder, sought, listed: inventory._add(folder, sought, series)))
        return inventory

    def _add(self, base: Base, bands: Sequence[str], series: Series) -> bool:
        """Add the files of the bands that have an image, and say whether any has."""
        files = TileFiles(base, self.tile, series, self._look)
        present = [band for band in bands if files.find(f"{band}-{PLANE_ENDINGS[0]}")]
        others = [f"{band}-{ending}" for band in present for ending in PLANE_ENDINGS[1:]]
        for ending in [*others, MASK] if present else ():
            files.find(ending)
        return bool(present)

    def _look(self, location: str) -> bool:
        if not is_remote(location):
            self.folders.add(location.rpartition("/")[0])
        try:
            self.files[name_in_record(location)] = location, version_of(location)
        except (FileNotFoundError, NotADirectoryError, Forbidden):
            return False
        return True
