"""Everything that decides what a tile's table holds. A run folder keeps to one recipe."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from crowdsource_core.catalog.bands import check_bands
from crowdsource_core.errors import InputError
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.unwise.coadds.astrometry import Offsets, read_astrometry
from crowdsource_core.unwise.coadds.epochs import Epochs
from crowdsource_core.unwise.coadds.files import (
    Base,
    epoch_base,
    epoch_of,
    is_remote,
    joined,
    local_epochs,
    places_of,
    root_of,
)
from crowdsource_core.unwise.provenance import tile_provenance
from flows.config.settings import Survey
from flows.store.run_folder import RunFolder


@dataclass(frozen=True)
class Recipe:
    coadds: Base
    bands: tuple[str, ...]
    psf_dir: Path | None
    fit: FitSettings
    astrometry: Path | None = None
    epochs: Epochs | None = None
    reference: Path | None = None

    @classmethod
    def of_survey(cls, survey: Survey) -> Self:
        coadds = epoch_base(joined(places_of(survey.coadds)), survey.epoch)
        fit = survey.fit_settings()
        return cls(
            coadds, survey.bands, survey.psf_dir, fit, survey.astrometry, survey.epochs, survey.reference
        )

    @classmethod
    def of_run(cls, folder: RunFolder) -> Self:
        settings = folder.plan()["settings"]
        try:
            psf_dir, astrometry, reference = (
                Path(settings[key]) if settings.get(key) else None
                for key in ("psf_dir", "astrometry", "reference")
            )
            check_bands(bands := tuple(settings["bands"]))
            fit = FitSettings.preset(**settings["fit"])
        except (ValueError, TypeError) as error:
            raise InputError(f"{folder.path / 'run.json'}: damaged ({error})") from None
        return cls(
            joined(places_of(settings["coadds"])),
            bands,
            psf_dir,
            fit,
            astrometry,
            settings.get("epochs"),
            reference,
        )

    def astrometry_of(self, tiles: Sequence[str]) -> dict[str, Offsets]:
        """The corrected CRPIX of some tiles. A table that lacks any of them is refused."""
        if not self.astrometry:
            return {}
        table = read_astrometry(self.astrometry, self.bands)
        return {tile: table.of_tile(tile) for tile in tiles}

    def record(self) -> dict[str, Any]:
        """The recipe as run.json holds it, once its inputs prove to be there."""
        absent = [each for each in places_of(self.coadds) if not is_remote(each) and not Path(each).is_dir()]
        if len(absent) >= (len(places_of(self.coadds)) if epoch_of(self.coadds) is not None else 1):
            raise InputError(f"{absent[0]}: no such folder of coadds")
        if self.epochs and not is_remote(self.coadds) and not local_epochs(root_of(self.coadds)):
            raise InputError(f"{self.coadds}: has no epochs (expected folders such as e000)")
        record = dict(tile_provenance(self.fit, self.psf_dir, self.bands, self.astrometry, self.reference))
        version = record.pop("software_version")
        settings = {"coadds": self.coadds, "bands": self.bands, "psf_dir": self.psf_dir} | record
        settings |= {"epochs": self.epochs} if self.epochs else {}
        return {"software_version": version, "settings": json.loads(json.dumps(settings, default=str))}
