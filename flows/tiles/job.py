"""A worker's part in a tile of a run: staging its images, its job for the driver, and its delivery."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import pyarrow as pa

from crowdsource_core.catalog.files import write_catalog
from crowdsource_core.catalog.provenance import Provenance, provenance, with_provenance
from crowdsource_core.errors import InputError, writing
from crowdsource_core.fit.driver import Job, run_job
from crowdsource_core.fit.regions.subregion_fit import Cutout, FitResult
from crowdsource_core.fit.regions.subregions import plan_subregions
from crowdsource_core.io.file_versions import recording
from crowdsource_core.unwise.coadds.epochs import open_epochs
from crowdsource_core.unwise.coadds.inventory import name_in_record
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds
from crowdsource_core.unwise.coadds.staging import StagedEpochs, stage_epochs
from crowdsource_core.unwise.footprint import Footprint, cell_centres
from crowdsource_core.unwise.images import TileImages, prepare_tile
from crowdsource_core.unwise.reference.tie import tie_catalog
from crowdsource_core.unwise.selection import artificial_sources
from crowdsource_core.unwise.tile import TileFit, tile_job
from crowdsource_core.unwise.time_resolved import epochs_job
from flows.store import kept_images
from flows.store.ids import with_lasting_ids
from flows.store.previews import Preview, cut_preview, previewed
from flows.store.run_folder import RunFolder, discard
from flows.tiles.attempt import Attempt, Delivered, Staged
from flows.tiles.downloads import downloads_of
from flows.tiles.staging import open_images, stage_images


class Part(NamedTuple):
    """What one subregion adds to its tile."""

    fitted: FitResult
    footprint: Footprint
    artificial: pa.Table | None
    preview: Preview | None


def stage_tile(attempt: Attempt) -> Staged | Delivered:
    """Read a tile and put it in the attempt's scratch folder. A tile of one subregion is fitted at once."""
    attempt.begin()
    with downloads_of(attempt, only_reads=True), recording() as files:
        recipe, (coadds, epochs) = attempt.recipe, _load(attempt)
    if attempt.astrometry:
        coadds = coadds.corrected(attempt.astrometry)
    inputs = {name_in_record(location): version._asdict() for location, version in files.items()}
    subregions, images = plan_subregions(coadds.frame.shape, recipe.fit), prepare_tile(coadds)
    if not images.weight.any():
        raise InputError(f"{recipe.coadds}/…/unwise-{attempt.tile}-*: no usable pixel (in any band)")
    with attempt.private_folder() as own:
        with writing(path := own / "provenance.json"):
            path.write_text(json.dumps(_provenance(coadds, epochs) | {"inputs": inputs}))
        if len(subregions) > 1:
            stage_images(images, subregions, own / "images.zarr")
    staged = Staged(coadds.frame, len(subregions), own.name, epochs)
    return staged if len(subregions) > 1 else run_job(_job(attempt, staged, images))


def staged_job(attempt: Attempt, staged: Staged) -> Job[Part, Delivered]:
    recipe, path = attempt.recipe, attempt.scratch / staged.folder / "images.zarr"
    subregions = plan_subregions(staged.frame.shape, recipe.fit)
    return _job(attempt, staged, open_images(path, staged.frame, recipe.bands, subregions))


def _job(attempt: Attempt, staged: Staged, images: TileImages) -> Job[Part, Delivered]:
    """The tile's own job, with the preview, the artificial stars and the files that a run adds."""
    how = attempt.recipe.fit, attempt.recipe.psf_dir, attempt.keep_images
    job: Job = epochs_job(images, staged.epochs, *how) if staged.epochs else tile_job(images, *how)

    def fit(cutout: Cutout) -> Part:
        is_previewed = cutout.subregion == previewed(job.subregions)
        needs_images = cutout.keep_images or is_previewed or attempt.artificial_stars
        primary = cutout.subregion.primary
        fitted = job.fit(replace(cutout, keep_images=needs_images, cells=cell_centres(primary)))
        return Part(
            fitted if cutout.keep_images else FitResult(fitted.columns, patches=fitted.patches),
            Footprint.of(images, primary, fitted.conditions),
            artificial_sources(images, cutout, fitted) if attempt.artificial_stars else None,
            cut_preview(
                cutout.subregion, *images.read(cutout.subregion.box, "image", "weight"), fitted=fitted
            )
            if is_previewed
            else None,
        )

    def stitch(parts: Sequence[Part]) -> Delivered:
        return deliver(attempt, staged, job.stitch([part.fitted for part in parts]), parts)

    return replace(job, fit=fit, stitch=stitch)


def deliver(attempt: Attempt, staged: Staged, fitted: TileFit, parts: Sequence[Part]) -> Delivered:
    """Write the tile's files in the scratch folder, and move them into the run, the table last."""
    folder, tile, bands = RunFolder(attempt.run), attempt.tile, attempt.recipe.bands
    record = json.loads((attempt.scratch / staged.folder / "provenance.json").read_bytes())
    subregions = plan_subregions(staged.frame.shape, attempt.recipe.fit)
    if reference := attempt.recipe.reference:
        tied, tie = tie_catalog(fitted.table, reference, staged.frame, record["headers"], subregions)
        fitted = replace(fitted, table=tied)
        record |= tie | {"warnings": [*record["warnings"], *tie.get("warnings", ())]}
    with attempt.private_folder() as own:
        names = "table.parquet", "preview.npz", "kept.zarr", "footprint.npz", "stars.parquet"
        table, picture, images, footprint, stars = (own / name for name in names)
        whole = Footprint.joined([part.footprint for part in parts], [each.primary for each in subregions])
        whole.save(footprint, staged.frame)
        if attempt.artificial_stars:
            write_catalog(pa.concat_tables([part.artificial for part in parts]), stars)
        if not attempt.keep_table:
            rows, numbering = with_lasting_ids(fitted.table, folder, tile, own / "ledger.parquet")
            write_catalog(with_provenance(rows, record | numbering), table)
            next(part.preview for part in parts if part.preview).save(picture)
            if attempt.keep_images:
                kept_images.write_images(images, fitted, staged.frame, bands)
            folder.accept_pictures(tile, picture, images if attempt.keep_images else None)
            folder.accept_ledger(tile, own / "ledger.parquet")
        folder.accept_selection(tile, footprint, stars if attempt.artificial_stars else None)
        folder.accept_table(tile, None if attempt.keep_table else table)
    discard(attempt.scratch)
    return Delivered(tuple(record["warnings"]))


def _load(attempt: Attempt) -> tuple[Coadds, StagedEpochs | None]:
    recipe = attempt.recipe
    if not recipe.epochs:
        return load_coadds(recipe.coadds, attempt.tile, recipe.bands), None
    with attempt.private_folder() as own:
        return stage_epochs(*open_epochs(recipe.coadds, attempt.tile, recipe.bands, recipe.epochs), own)


def _provenance(coadds: Coadds, epochs: StagedEpochs | None) -> Provenance:
    """What a tile's table records of its coadds. The recipe stands once, in run.json."""
    frame = asdict(coadds.frame)
    del frame["band_shifts"], frame["error"]  # only the fit needs them; the headers have each band's CRPIX
    record = provenance(frame=frame, headers=coadds.headers, warnings=coadds.warnings)
    if epochs:
        record["epochs"] = [epoch.number for epoch in epochs.epochs]
    return record
