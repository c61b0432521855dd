"""Draw the README's picture: a fit of a simulated high-latitude cutout."""

from pathlib import Path

import numpy as np

from crowdsource_core.imaging.pictures import fit_picture
from crowdsource_core.unwise import fit_tile
from crowdsource_core.validation import simulate_coadds

SHOWN = np.s_[:1, 200:320, 200:320]

coadds, _ = simulate_coadds("1497p015", size=512, realistic=True)
fitted = fit_tile(coadds, keep_images=True)
residual, noise = coadds.image - fitted.model - fitted.sky, np.median(coadds.invvar[0]) ** -0.5
figure = fit_picture(fitted.model[SHOWN] / noise, residual[SHOWN] / noise, ["w1"], (200, 200))
figure.savefig(Path(__file__).with_name("images") / "fit.png", dpi=90)
