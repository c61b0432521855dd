"""The chance that each source is a galaxy, and the light that one loses if it passes for a point.

`spread_model` measures the share of a source's light that a PSF misses. A star's is zero but for noise, and a
galaxy's follows the sizes of the field's bright galaxies. The share of galaxies at each flux is fitted.
"""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.pairs import close_pairs
from ..model.kinds import GALAXY
from ..model.population import COMMON, SIZE_SCATTER, Population
from ..model.scene import Scene
from ..model.sources import Sources
from ..steps.psf.locus import FREEDOM

_SPREAD_OF_ALL = 0.033  # `spread_model` over the share that is missed, for a Gaussian
_USUAL_MISFIT = 0.2  # of that share, by a wrong PSF or a size that a sharper image missed
_CLOUDY = 5  # PSF sigmas, of the half-light radius
_CUSPS = 1.8  # times that share is missed of real profiles, in simulations
_COMPACT = 0.07  # the share of galaxies that no image resolves
_DEVIATIONS = np.array([-1.47, -0.53, 0, 0.53, 1.47])  # five equally likely values of a normal variable
_TELLING_SNR = 40  # above this, the choice of shapes tells a galaxy from a pair even in a crowd
_RARE_GALAXIES = 0.025  # the share below which a pair is less and less in doubt
_PIECES = 3.3  # PSF sigmas: how far apart the points lie into which a crowd breaks a galaxy


class Extent(NamedTuple):
    chance: Array
    """That the source is a galaxy."""
    missed: Array
    """The root mean square of the flux that a point lacks, as (sources, bands)."""


def measure_extent(scene: Scene, sources: Sources, measured: Columns) -> Extent:
    """`measured` has the statistics and total errors of these sources."""
    population = Population.of(scene)
    light = (np.nan_to_num(measured["flux"]) @ population.colour).clip(1e-30)
    weight = (
        np.nan_to_num(
            _SPREAD_OF_ALL
            * measured["dflux"]
            / (measured["dspread_model"] * measured["dflux_total"] + 1e-30),
            posinf=0,
        ).astype(float)
        ** 2
    )
    share = (np.nan_to_num(measured["spread_model"]) * weight).sum(1) / (
        _SPREAD_OF_ALL * weight.sum(1) + 1e-30
    )
    error = (weight.sum(1) + 1e-4) ** -0.5
    if (
        len(narrow := (share / error)[(share < 0) & sources.is_point]) > 30
    ):  # no galaxy is narrower than a star
        error *= np.clip(-MAD_TO_SIGMA * middle(narrow), 0.7, 3)
    error = np.hypot(error, np.max(scene.noise.psf_errors.peak))

    mean, precision = population.size_prior(light)
    sizes = (
        mean[:, None] + SIZE_SCATTER * _DEVIATIONS
        if precision
        else np.log(population.width / 2) + 2 * SIZE_SCATTER * _DEVIATIONS[None]
    )
    shares = 1 / (1 + 2 * population.width**2 * np.exp(-2 * sizes.clip(-20, 20)))
    # Between the five sizes lie others.
    width = np.hypot(error[:, None], 0.25 * shares)
    of_sizes, of_star = _student(share[:, None] - shares, width), _student(share, error)
    # A star with a hidden companion looks like a galaxy, and a quasar or a bright nucleus like a star.
    blended = population.chance_of_companion(sources, light / 5, population.width) / 2
    resolved = of_sizes.mean(1)
    of_galaxy = resolved + _COMPACT * (of_star - resolved)
    ratio = of_galaxy / (of_star + blended * (resolved - of_star))
    ratio = np.where(sources.extended, np.maximum(ratio, 1 / (blended + 1e-3)), ratio)
    odds = _prior_odds(ratio, np.log(light), population) / population.clustering_at(sources) * ratio
    chance = np.where(sources.saturated, 0, odds / (1 + odds))
    hidden = np.minimum(shares, (np.abs(share) + 3 * error)[:, None])  # a larger galaxy would have shown
    squares = (of_sizes * hidden**2).sum(1) / of_sizes.sum(1)
    missed = (_CUSPS * np.sqrt(chance * squares * (1 - _COMPACT) * resolved / of_galaxy) * (precision > 0))[
        :, None
    ] * sources.flux
    if population.most_galaxies < COMMON:
        snr = np.nan_to_num(sources.flux / measured["dflux_total"]).max(1, keepdims=True)
        doubt = min(population.most_galaxies / _RARE_GALAXIES, 1) / (1 + (snr / _TELLING_SNR) ** 4)
        missed = np.hypot(missed, doubt * _light_of_pieces(scene, sources))
    return Extent(chance.astype(np.float32), missed * sources.is_point[:, None])


def with_cloud_errors(columns: Columns, sources: Sources, psf_width: float) -> Columns:
    """Widen the errors where light far wider than the PSF may be a cloud's.

    That is so on a point, in nebulosity, and on a galaxy so large that the whole image would have fitted it,
    had it been sure and regular.
    """
    error = columns["dspread_model"] * columns["dflux_total"] / columns["dflux"]
    share = np.nan_to_num(np.fmax(columns["spread_model"] - 2 * error, 0) / _SPREAD_OF_ALL) - _USUAL_MISFIT
    is_doubtful = columns["nebulous"] | (columns["radius"] > _CLOUDY * psf_width)
    may_be_cloud = (sources.is_point | (sources.kind == GALAXY) & is_doubtful)[:, None]
    doubt = (share.clip(0, 1) * columns["flux"] * may_be_cloud).astype(np.float32)
    return columns | {name: np.hypot(columns[name], doubt) for name in ("dflux_total", "dflux_model")}


def _student(deviation: Array, width: Array) -> Array:
    return (1 + (deviation / width) ** 2 / (2 * FREEDOM)) ** -(FREEDOM + 0.5) / width + 1e-300


def _prior_odds(ratio: Array, brightness: Array, population: Population) -> Array:
    """The odds of a galaxy before its shape is seen: a power of the flux, fitted to the likelihood ratios."""
    if not len(ratio):
        return ratio
    design, prior = np.array([np.ones(len(ratio)), brightness - middle(brightness)]), np.array([1.0, 10.0])
    terms = start = np.array([np.log(population.galaxy_share / (1 - population.galaxy_share)), 0])
    for _ in range(8):
        odds = np.exp((terms @ design).clip(-20, 20))
        gain = odds * ratio / (1 + odds * ratio) - odds / (1 + odds)
        terms = terms + np.linalg.solve(
            design * gain**2 @ design.T + np.diag(prior), design @ gain - prior * (terms - start)
        ).clip(-1, 1)
    # In a crowd, blends pass for galaxies.
    most = 30 if population.most_galaxies >= COMMON else population.most_galaxies
    return np.exp((terms @ design).clip(-20, np.log(most)))


def _light_of_pieces(scene: Scene, sources: Sources) -> Array:
    """About the flux that each would gain if it and its like neighbours were one galaxy."""
    both = sources + scene.model.sources
    first, second, distance = close_pairs(both.x, both.y, _PIECES * scene.model.psf.width)
    own, other = np.sort([first, second], axis=0)
    is_pair = (own < len(sources)) & (other >= len(sources)) & (distance > 1e-3)
    flux = sources.flux.clip(0)
    near = np.column_stack(
        [np.bincount(own[is_pair], band[other[is_pair]], len(sources)) for band in both.flux.clip(0).T]
    )
    near = np.minimum(near, flux)
    return near**2 / (near + flux + 1e-30)
