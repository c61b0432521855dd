"""Fit the built-in PSF formula to the official models, and print how well it matches them.

python tools/fit_builtin_psf.py PSF_DIR [--bands w3 w4] [--write] [--plot residuals.png]
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.unwise.psf import formula
from crowdsource_core.unwise.psf.coadd import flux_box
from crowdsource_core.unwise.psf.formula import HARMONIC_RADII, PROFILE_RADII, RADIUS, Coefficients, Grid
from crowdsource_core.unwise.psf.models import model_image

COEFFICIENTS_FILE = Path(formula.__file__).with_name("coefficients.json")
FRINGE_PERIOD = {"w1": 31.0, "w2": 43.0, "w3": 110.0, "w4": 100.0}  # first guesses, in pixels
# Left free, the faint ghosts wander off to mend the halo.
GHOST_BOUNDS = [(-20, -10), (105, 130), (0, 12), (2, 8), (0.6, 1.6)]
Y, X = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].astype(float)
R = np.hypot(X, Y)
OFF_DIAGONAL = np.abs(np.abs(X) - np.abs(Y))


def normalised(psf: Grid) -> Grid:
    return psf / flux_box(psf).sum()


def official_psf(band: str, psf_dir: Path) -> Grid:
    image = model_image(band, psf_dir)
    image = np.pad(image, RADIUS - len(image) // 2)
    return normalised(image + image[::-1, ::-1])


def first_guess(band: str, target: Grid) -> Coefficients:
    profile = [np.log(max(np.median(target[np.abs(R - radius) < 0.4]), 1e-9)) for radius in PROFILE_RADII]
    harmonics = {
        f"{name}{order}": [0.0] * (len(radii) - 2)
        for order, radii in HARMONIC_RADII.items()
        for name in ("cos", "sin")
    }
    return {
        "profile": profile,
        **harmonics,
        "spike_height": [-4.5, 2.0, 0.0],
        "spike_fringes": [FRINGE_PERIOD[band], 100.0],
        "spike_shape": [1.0, 0.003, 0.0, 0.0],
        "spike_skirt": [0.05, 3.0],
        "ghosts": [-15.0, 118.0, 6.0, 4.0, 1.0],
    }


def fit_band(band: str, target: Grid) -> Coefficients:
    guess = first_guess(band, target)
    splits = np.cumsum([len(values) for values in guess.values()])[:-1]
    # Half the plane holds everything, and the smooth outer halo needs only every third row and column.
    dense = (R < 40) | (OFF_DIAGONAL < 6)
    used = (Y >= 0) & (dense | ((X % 3 == 0) & (Y % 3 == 0)))
    x, y, values = X[used], Y[used], target[used]
    # Relative errors, with each octave of radius counting alike; the core, which sets fluxes, counts most.
    weights = np.where(dense, 1, 3)[used] / (R[used] + 3) / (values + 3e-8) * (1 + 10 * values / values.max())

    def unpack(vector: Grid) -> Coefficients:
        return {name: part.tolist() for name, part in zip(guess, np.split(vector, splits), strict=True)}

    def misfit(vector: Grid) -> Grid:
        return (formula.evaluate_formula(unpack(vector), x, y) - values) * weights

    start = np.concatenate(list(guess.values()))
    lower, upper = np.full((2, len(start)), [[-np.inf], [np.inf]])
    lower[-len(GHOST_BOUNDS) :], upper[-len(GHOST_BOUNDS) :] = np.transpose(GHOST_BOUNDS)
    return unpack(least_squares(misfit, start, bounds=(lower, upper), x_scale="jac", ftol=1e-5).x.round(4))


def accuracy(model: Grid, target: Grid) -> dict[str, float]:
    """The errors of `model`, as fractions."""
    rings = np.rint(R).astype(int).ravel()
    model_rings, target_rings = np.bincount(rings, model.ravel()), np.bincount(rings, target.ravel())
    spikes = (OFF_DIAGONAL <= 1) & (R > 8) & (R < RADIUS) & (target > 0)
    wings = (R >= 4) & (R <= 30)
    return {
        "worst pixel, of the peak": np.abs(model - target).max() / target.max(),
        "worst encircled energy": np.abs(model_rings.cumsum() / target_rings.cumsum() - 1).max(),
        "worst ring, r = 4 to 60": np.abs(model_rings[4:61] / target_rings[4:61] - 1).max(),
        "spike pixels, rms": np.sqrt(np.mean((model[spikes] / target[spikes] - 1) ** 2)),
        "flux fitted to a star": (model * target).sum() / (model**2).sum() - 1,
        "flux fitted at r = 4 to 30": (model * target)[wings].sum() / (model[wings] ** 2).sum() - 1,
    }


def plot_residuals(pairs: dict[str, tuple[Grid, Grid]], path: Path) -> None:
    figure = Figure(figsize=(13, 4 * len(pairs)), layout="constrained")
    for row, (band, (model, target)) in zip(figure.subplots(len(pairs), 3), pairs.items(), strict=True):
        relative = (model - target) / (target + 3e-8)
        panels = [((model - target) / target.max(), 8, 0.01), (relative, 40, 0.3), (relative, RADIUS, 0.5)]
        for axes, (image, reach, limit) in zip(row, panels, strict=True):
            extent = (-RADIUS - 0.5, RADIUS + 0.5) * 2
            shown = axes.imshow(image, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
            axes.set_title(f"{band}: error / {'official' if image is relative else 'peak'}")
            figure.colorbar(shown)
    figure.savefig(path)


def write_coefficients(fitted: dict[str, Coefficients]) -> None:
    """Runs record the version, so changed coefficients get a new one."""
    current = formula.builtin_coefficients()
    is_changed = any(current["bands"].get(band, each) != each for band, each in fitted.items())
    text = json.dumps({"version": current["version"] + is_changed, "bands": current["bands"] | fitted})
    for separator, broken in (('], "', '],\n    "'), ('}, "', '},\n  "'), ('{"w1"', '{\n  "w1"')):
        text = text.replace(separator, broken)
    COEFFICIENTS_FILE.write_text(text + "\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("psf_dir", type=Path, help="folder of the official models")
    parser.add_argument("--bands", nargs="+", choices=BANDS, default=list(BANDS))
    parser.add_argument("--write", action="store_true", help=f"replace {COEFFICIENTS_FILE.name}")
    parser.add_argument("--plot", type=Path, help="draw the residuals in this file")
    args = parser.parse_args()

    fitted, pairs = {}, {}
    for band in args.bands:
        target = official_psf(band, args.psf_dir)
        fitted[band] = fit_band(band, target)
        pairs[band] = normalised(formula.draw_formula(fitted[band])), target
        print(f"{band}: {sum(map(len, fitted[band].values()))} coefficients")
        for name, error in accuracy(*pairs[band]).items():
            print(f"  {name:28} {error:7.2%}")
    if args.write:
        write_coefficients(fitted)
    if args.plot:
        plot_residuals(pairs, args.plot)


if __name__ == "__main__":
    main()
