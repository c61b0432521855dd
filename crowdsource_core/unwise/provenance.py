"""What a catalog of unWISE coadds records of how it was made."""

from collections.abc import Sequence
from pathlib import Path

from crowdsource_core.catalog.provenance import Provenance, provenance
from crowdsource_core.fit.settings import FitSettings

from .coadds.astrometry import astrometry_provenance
from .psf.models import psf_provenance


def tile_provenance(
    settings: FitSettings,
    psf_dir: Path | None,
    bands: Sequence[str],
    astrometry: Path | None = None,
    reference: Path | None = None,
) -> Provenance:
    """The record of `tile`, `force` and `run`. An unusable PSF or table raises `InputError`."""
    record = provenance(settings, psf=psf_provenance(psf_dir, bands)) | astrometry_provenance(astrometry)
    if reference:
        from .reference.stars import reference_provenance

        record |= reference_provenance(reference)
    return record
