"""Everything that decides what a tile's table holds. A run folder keeps to one recipe."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.fit.settings import FitSettings
from crowdsource_core.unwise.coadds.files import epoch_base, is_remote
from crowdsource_core.unwise.psf.models import psf_provenance
from flows.config.settings import Survey


@dataclass(frozen=True)
class Recipe:
    coadds: str
    bands: tuple[str, ...]
    psf_dir: Path | None
    fit: FitSettings

    @classmethod
    def of_survey(cls, survey: Survey) -> Self:
        return cls(
            epoch_base(survey.coadds, survey.epoch), survey.bands, survey.psf_dir, survey.fit_settings()
        )

    @classmethod
    def from_record(cls, settings: dict[str, Any]) -> Self:
        psf_dir = Path(settings["psf_dir"]) if settings["psf_dir"] else None
        return cls(
            settings["coadds"], tuple(settings["bands"]), psf_dir, FitSettings.preset(**settings["fit"])
        )

    def record(self) -> dict[str, Any]:
        """The recipe as run.json holds it, once its inputs prove to be there."""
        if not is_remote(self.coadds) and not Path(self.coadds).is_dir():
            raise InputError(f"{self.coadds}: no such folder of coadds")
        settings = asdict(self) | {"psf": psf_provenance(self.psf_dir, self.bands)}
        return {"software_version": __version__, "settings": json.loads(json.dumps(settings, default=str))}
