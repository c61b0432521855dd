"""Whether a fitted candidate is a galaxy, and no star, cloud or cluster."""

import numpy as np

from ..model.shapes import axis_ratio
from .rounds import Field, Round

# Each of one that no mask lists, and of one that it does. The radii are in PSF sigmas.
_LEAST_RADIUS, _LEAST_SIGNIFICANCE = (2.0, 1.3), (18, 4)
_BLANK = 0.15  # the cloudiness that noise alone gives is under this
# What it needs among clouds: a bulge or a contrast, and a significance. One cloudy image in sixty passes.
_BULGE, _CONTRAST, _AMONG_CLOUDS = 0.16, 160, 25
# The real galaxies of the tests reach 0.23 and 0.06, and the cluster M2 has a grain of 0.12.
_MOST_MISFIT, _MOST_GRAIN = 0.3, 0.09
_MOST_EXCESS = 0.15  # of its flux
_EDGE_ON = 0.4  # an axis ratio
_LEEWAY = 0.6  # of a fit that has yet to settle


def is_hopeful(whole: Field, round_: Round) -> bool:
    """Whether further rounds may yet make it a galaxy."""
    return is_large_and_smooth(whole, round_, _LEEWAY) and (
        round_.fitted.galaxy.start.is_listed or _LEEWAY**2 * round_.fitted.misfit < _MOST_MISFIT
    )


def is_large_and_smooth(whole: Field, round_: Round, leeway: float = 1) -> bool:
    """Whether it is on the image, wide, sure, and not made of stars."""
    galaxy, (rows, columns) = round_.fitted.galaxy, whole.image.shape[1:]
    is_listed = galaxy.start.is_listed
    margin = 0 if is_listed else 2 * whole.psf.width  # light that rises to the edge need have no peak
    return (
        margin <= galaxy.x <= columns - 1 - margin
        and margin <= galaxy.y <= rows - 1 - margin
        and (galaxy.extent if is_listed else galaxy.radius)
        > leeway * _LEAST_RADIUS[is_listed] * whole.psf.width
        and round_.fitted.significance > leeway * _LEAST_SIGNIFICANCE[is_listed]
        and leeway**2 * round_.grain < _MOST_GRAIN
    )


def is_galaxy(whole: Field, round_: Round) -> bool:
    """Whether a finished fit is one. If no mask lists it, it must also be unlike anything else."""
    fitted = round_.fitted
    return is_large_and_smooth(whole, round_) and (
        fitted.galaxy.start.is_listed or (fitted.misfit < _MOST_MISFIT and _stands_alone(round_))
    )


def is_irregular_galaxy(whole: Field, round_: Round) -> bool:
    """Whether a fit that is poor, as that of a ring is, stands too far above any clouds to be one of them."""
    fitted = round_.fitted
    is_stark = fitted.contrast > 2 * _CONTRAST * (fitted.misfit / _MOST_MISFIT) ** 2
    # A dark lane is as grainy as a cluster, but shows only in a disc that is seen from the side.
    is_no_cluster = round_.grain < _MOST_GRAIN / 3 or axis_ratio(fitted.galaxy.shape)[0] < _EDGE_ON
    return is_large_and_smooth(whole, round_) and is_stark and is_no_cluster and _stands_alone(round_)


def _stands_alone(round_: Round) -> bool:
    """Whether it is no cloud, no spike in the glare of a star, and no part of a larger thing."""
    fitted, galaxy = round_.fitted, round_.fitted.galaxy
    flux = galaxy.flux[band := galaxy.band].sum()
    is_distinct = (galaxy.bulge_flux[band] / flux / _BULGE) ** 2 + fitted.contrast / _CONTRAST > 1
    is_sure = fitted.significance > _AMONG_CLOUDS or fitted.contrast > _CONTRAST / 2
    return bool(
        (fitted.cloudiness < _BLANK or (is_distinct and is_sure))
        and flux > 3 * np.asarray(galaxy.error)[band]  # a corner shows too little to tell
        and not round_.is_in_glare
        and abs(fitted.excess[band]) < _MOST_EXCESS * flux
    )
