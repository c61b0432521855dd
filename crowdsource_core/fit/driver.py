"""The three stages of every fit: calibrate the whole image, fit each subregion, and stitch.

A `Job` says what to fit, and an `Executor` says where the stages run. A run's own process and its Dask
scheduler import this module, so it imports the fit's kernels only within a stage.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from crowdsource_core.arrays import WHOLE, Box
from crowdsource_core.parallel import map_on_cores

from .kernels.blas import one_blas_thread

if TYPE_CHECKING:
    from .model.large_galaxy import LargeGalaxy
    from .observation import Observation, PsfModel
    from .regions.binning import Binning
    from .regions.calibration import Calibration
    from .regions.subregion_fit import Cutout
    from .regions.subregions import Subregion
    from .settings import FitSettings

Part = TypeVar("Part")
Result = TypeVar("Result")


class Follower(NamedTuple):
    """A band on a job's pixels that is measured after the others, as `regions/followers.py` describes."""

    band: int
    """Its place among all the bands."""
    observe: Callable[[Box], Observation]
    binning: Binning
    psf: PsfModel
    """On the binned pixels."""
    settings: FitSettings


@dataclass(frozen=True, kw_only=True)
class Job(Generic[Part, Result]):
    """The images to fit, what to measure in each subregion, and how to join the parts."""

    observe: Callable[[Box], Observation]
    """Reads the images within a box."""
    psf: PsfModel
    settings: FitSettings
    subregions: Sequence[Subregion]
    fit: Callable[[Cutout], Part]
    stitch: Callable[[Sequence[Part]], Result]
    keep_images: bool = False
    """Whether the parts should hold their model, sky and PSF."""
    followers: Sequence[Follower] = ()
    galaxies: Sequence[LargeGalaxy] = ()
    """Large galaxies that other images have shown."""


class Executor(Protocol):
    """Runs the stages of one job. It may return handles in place of results, if it takes them as inputs."""

    def once(self, stage: Callable[..., Any], *inputs: Any) -> Any:
        """Call `stage(job, *inputs)`."""

    def each(self, stage: Callable[..., Any], *inputs: Any) -> list[Any]:
        """Call `stage(job, index, *inputs)` for the index of each subregion."""


def run_stages(executor: Executor) -> Any:
    calibration = executor.once(calibrate)
    parts = executor.each(fit, calibration)
    return executor.once(stitch, *parts)


@one_blas_thread()
def calibrate(job: Job) -> Calibration:
    from .priors.known import mapped_galaxies
    from .regions import calibration

    found = calibration.calibrate(job.observe(WHOLE), job.psf, job.settings, job.galaxies)
    followers = (
        calibration.calibrate(
            each.binning.observation(each.observe(WHOLE)),
            each.psf,
            each.settings,
            mapped_galaxies(found.large.galaxies, each.binning.to_blocks),
            search=False,  # it would show nothing so large that the others do not
        )
        for each in job.followers
    )
    return replace(found, followers=tuple(followers))


@one_blas_thread()
def fit(job: Job[Part, Any], index: int, calibration: Calibration) -> Part:
    from .regions.subregion_fit import Cutout, FollowerCutout

    subregion, followers = job.subregions[index], []
    for (band, observe, binning, psf, settings), own in zip(
        job.followers, calibration.followers, strict=True
    ):
        blocks = binning.observation(observe(subregion.box), subregion.origin)
        cutout = Cutout(blocks, psf, own, binning.subregion(subregion), settings)
        followers.append(FollowerCutout(band, binning, cutout))
    observation = job.observe(subregion.box)
    return job.fit(
        Cutout(observation, job.psf, calibration, subregion, job.settings, job.keep_images, followers)
    )


@one_blas_thread()
def stitch(job: Job[Part, Result], *parts: Part) -> Result:
    return job.stitch(parts)


@dataclass(frozen=True)
class _OnCores:
    job: Job
    cores: int

    def once(self, stage: Callable[..., Any], *inputs: Any) -> Any:
        return stage(self.job, *inputs)

    def each(self, stage: Callable[..., Any], *inputs: Any) -> list[Any]:
        indices = range(len(self.job.subregions))
        return map_on_cores(lambda index: stage(self.job, index, *inputs), indices, self.cores)


def run_job(job: Job[Any, Result], cores: int = 1) -> Result:
    """Run a job on this machine: in turn, or with a pool for its subregions."""
    # Once glibc has seen so large a block freed, it reuses freed images in place of asking for new pages.
    np.empty(31 * 2**20, np.uint8)
    with one_blas_thread():  # or the stages in a pool's threads would undo each other's limits
        return run_stages(_OnCores(job, cores))
