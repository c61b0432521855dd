"""Fit one tile with one of the fitters, and print the CPU seconds of the fit alone and the rows it made.

python benchmarks/fit_once.py FITTER COADDS TILE BANDS PEERS        speed.py runs it
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from crowdsource_core.catalog.flags import masked_as
from crowdsource_core.unwise import Coadds, InfoFlag, coadd_psf, fit_tile, read_coadds
from crowdsource_core.unwise.images import prepare_tile


def ours(coadds: Coadds) -> Callable[[], int]:
    fit_tile(coadds)  # loads the kernels
    return lambda: fit_tile(coadds).table.num_rows


def crowdsource(coadds: Coadds) -> Callable[[], int]:
    """With the settings of the published unWISE catalog, less its nebulosity mask."""
    from crowdsource import crowdsource_base, psf

    stamp = central_psf(coadds, 162)
    model = psf.SimplePSF(stamp.copy())
    model.fitfun = partial(psf.wise_psf_fit, psfstamp=stamp)
    across = max(coadds.frame.shape[0] // 512, 1)
    galaxies = masked_as(InfoFlag.NO_DEBLEND, coadds.bands[0], coadds.mask)
    options = {
        "weight": np.sqrt(prepare_tile(coadds).weight[0]),
        "dq": galaxies * np.int64(crowdsource_base.nodeblend_maskbit),
        "refit_psf": True,
        "derivcentroids": True,
        "ntilex": across,
        "ntiley": across,
        "maxstars": 30_000 * across**2,
        "fewstars": 50 * across**2,
        "psfvalsharpcutfac": 0.5,
        "psfsharpsat": 0.8,
    }
    return lambda: len(crowdsource_base.fit_im(coadds.image[0], model, **options)[0])


def photutils(coadds: Coadds) -> Callable[[], int]:
    """Three rounds of 5σ detection, with sources within two FWHM fitted together."""
    from photutils.detection import DAOStarFinder
    from photutils.psf import ImagePSF, IterativePSFPhotometry, SourceGrouper

    weight = prepare_tile(coadds).weight[0]
    error = 1 / np.sqrt(weight.clip(1e-12))
    photometry = IterativePSFPhotometry(
        ImagePSF(central_psf(coadds, 12)),
        fit_shape=7,
        finder=DAOStarFinder(5 * np.median(error), fwhm=2.3, scale_threshold=False),
        grouper=SourceGrouper(4.6),
        aperture_radius=2.5,
    )
    image = coadds.image[0] - np.median(coadds.image[0])
    return lambda: len(photometry(image, error=error, mask=weight == 0))


def sep(coadds: Coadds) -> Callable[[], int]:
    """SExtractor's sky, detection, deblending and Kron fluxes. It fits no PSF."""
    import sep

    sep.set_extract_pixstack(3_000_000)
    sep.set_sub_object_limit(20_000)

    def extract() -> int:
        background = sep.Background(image := coadds.image[0])
        light, noise = image - background, background.globalrms
        found = sep.extract(light, 1.5, err=noise, minarea=3, deblend_cont=1e-5, filter_kernel=None)
        ellipses = *(found[name] for name in "xyab"), found["theta"].clip(-1.57, 1.57)
        radii = np.nan_to_num(2.5 * sep.kron_radius(light, *ellipses, 6.0)[0]).clip(3.5)
        return len(sep.sum_ellipse(light, *ellipses, radii, err=noise, subpix=1)[0])

    return extract


def central_psf(coadds: Coadds, radius: int) -> np.ndarray:
    rows, columns = coadds.frame.shape
    return coadd_psf(coadds.bands[0], coadds.frame, columns / 2, rows / 2, radius)


def main() -> None:
    fitter, base, tile, bands, peers = sys.argv[1:]
    sys.path.append(peers)
    warnings.simplefilter("ignore")
    prepare = {"ours": ours, "crowdsource": crowdsource, "photutils": photutils, "sep": sep}[fitter]
    fit = prepare(read_coadds(base, tile, tuple(bands.split(","))))
    start = time.process_time()
    rows = fit()
    print(time.process_time() - start, rows)


if __name__ == "__main__":
    main()
