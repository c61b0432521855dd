"""Depth, reliability and honesty of the errors on simulated fields, for the defaults and the paper's method.

python benchmarks/accuracy.py [--seeds N …] [--figure FILE]

Each figure is the median of the seeds, with their range.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation

from crowdsource_core.fit import FitSettings
from crowdsource_core.unwise import fit_tile
from crowdsource_core.validation import PsfMismatch, simulate_coadds

MATCH_RADIUS = 2 / 2.75
WRONG_PSF = {"psf_mismatch": PsfMismatch(width=1.05, ellipticity=0.04, wings=1.3)}
# The field, its size, the middle of its faint range, and the simulator's options.
CASES = {
    "sparse": ("sparse", 1024, 16.5, {"realistic": True}),
    "plane": ("plane", 512, 15, {"realistic": True}),
    "bulge": ("bulge", 512, 13, {"realistic": True}),
    "sparse, wrong PSF": ("sparse", 1024, 16.5, WRONG_PSF),
    "bulge, wrong PSF": ("bulge", 512, 13, WRONG_PSF),
}
COLUMNS = {
    "depth": ".2f",
    "reliability": ".3f",
    "faint scatter": ".3f",
    "bright bias": "+.3f",
    "pull": ".2f",
    "false rows": ".2f",
    "galaxy bias": "+.2f",
}


class Trial:
    """A fit beside its truth, in W1. A row matches one source, within 2″ and a factor of 3 in flux."""

    def __init__(self, case: str, preset: str, seed: int) -> None:
        field, size, self.faint, options = CASES[case]
        self.coadds, truth = simulate_coadds("1497p015", field, size, seed, **options)
        fit = fit_tile(self.coadds, FitSettings.preset(preset))
        self.truth, self.rows = ({n: t[n].to_numpy() for n in t.column_names} for t in (truth, fit.table))
        self.sources, self.found = (np.c_[table["x"], table["y"]] for table in (self.truth, self.rows))
        self.magnitude = 22.5 - 2.5 * np.log10(self.truth["flux_w1"])
        pairs = KDTree(self.sources).sparse_distance_matrix(
            KDTree(self.found), MATCH_RADIUS, output_type="ndarray"
        )
        ratio = self.rows["flux_model_w1"][pairs["j"]] / self.truth["flux_w1"][pairs["i"]]
        self.row, matched = np.full(len(self.sources), -1), np.zeros(len(self.found), bool)
        for source, row, _ in np.sort(pairs[(ratio > 1 / 3) & (ratio < 3)], order="v"):
            if self.row[source] < 0 and not matched[row]:
                self.row[source], matched[row] = row, True
        self.significant = self.rows["flux_w1"] > 5 * self.rows["dflux_w1"]
        self.false = self.significant & ~matched

    def between(self, bright: float, faint: float) -> np.ndarray:
        return self.truth["clean"] & (self.magnitude > bright) & (self.magnitude < faint)

    def figures(self) -> list[float]:
        grid = np.arange(self.faint, self.faint + 3.5, 0.1)
        share = [
            np.mean(self.row[self.between(m - 0.15, m + 0.15)] >= 0)
            for m in grid
            if self.between(m - 0.15, m).any()
        ]
        depth = np.interp(-0.5, -np.minimum.accumulate(share), grid[: len(share)])
        flux, true_flux = self.rows["flux_model_w1"][self.row], self.truth["flux_w1"]
        points = (self.row >= 0) & (self.truth["kind"] == "point")
        faint, bright = (
            points & self.between(self.faint - 0.5, self.faint + 0.5),
            points & self.between(8.5, 12.5),
        )
        pull = (flux - true_flux)[faint] / self.rows["dflux_total_w1"][self.row[faint]]
        near = KDTree(self.found[self.false]).query_ball_point(
            self.sources[self.between(8, 14)], 4, return_length=True
        )
        galaxies = (self.row >= 0) & (self.truth["kind"] == "resolved") & self.between(12, 15.5)
        off = -2.5 * np.log10(flux[galaxies] / true_flux[galaxies])
        return [
            depth,
            1 - self.false.sum() / self.significant.sum(),
            median_abs_deviation(2.5 * np.log10(flux[faint] / true_flux[faint]), scale="normal"),
            np.median(-2.5 * np.log10(flux[bright] / true_flux[bright])),
            median_abs_deviation(pull, scale="normal"),
            near.mean(),
            np.median(off) if len(off) else np.nan,
        ]


def summary(values: np.ndarray, form: str) -> str:
    if np.isnan(values).all():
        return ""
    return f"{np.nanmedian(values):{form}} ({np.nanmin(values):{form}} to {np.nanmax(values):{form}})"


def draw(trials: dict[str, Trial], path: Path) -> None:
    """The brightest unsaturated stars with a wrong PSF, and the brightest resolved galaxies."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.4), layout="constrained")
    panels = ("sparse, wrong PSF", "point", 20), ("sparse", "resolved", 10)
    for axes, (case, kind, radius) in zip(figure.subplots(2, 6), panels, strict=True):
        trial = trials[case]
        inside = (np.abs(trial.sources - 512) < 512 - radius).all(1)
        chosen = np.flatnonzero((trial.truth["kind"] == kind) & (trial.magnitude > 8.2) & inside)
        for axis, source in zip(axes, chosen[np.argsort(trial.magnitude[chosen])], strict=False):
            axis.imshow(np.arcsinh(trial.coadds.image[0] / 2), cmap="gray_r", vmin=-1, vmax=9)
            axis.plot(*trial.found[~trial.false].T, "+", color="#00b0f0")
            axis.plot(*trial.found[trial.false].T, "x", color="#e8590c")
            x, y = trial.sources[source]
            axis.set(xlim=(x - radius, x + radius), ylim=(y - radius, y + radius), xticks=[], yticks=[])
            axis.set_title(f"W1 = {trial.magnitude[source]:.1f}", fontsize=10)
        axes[0].set_ylabel(case)
    figure.savefig(path, dpi=75)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--figure", type=Path, help="also draw the rows around bright stars and galaxies")
    args = parser.parse_args()
    print(f"| field | preset | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 2)}|")
    trials = {}
    for case in CASES:
        for preset in ("paper", "default") if "realistic" in CASES[case][3] else ("default",):
            *_, trials[case] = each = [Trial(case, preset, seed) for seed in args.seeds]
            cells = map(summary, np.transpose([trial.figures() for trial in each]), COLUMNS.values())
            print(f"| {' | '.join([case, preset, *cells])} |", flush=True)
    if args.figure:
        draw(trials, args.figure)


if __name__ == "__main__":
    main()
