"""Redraw the figures of validation.md from simulated tiles, and rewrite its table of measurements.

python docs/make_validation_figures.py
"""

import re
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from crowdsource_core.fit import FitSettings
from crowdsource_core.validation import Validation, read_reference, simulate_tiles, validate

PAGE = Path(__file__).with_name("validation.md")
TILES = {"sparse": "1497p015", "bulge": "2602m273"}
BANDS = ("w1", "w2")


def run(field: str, size: int, *, preset: str = "default", artificial: bool = False) -> Validation:
    tiles = [TILES[field]]
    with tempfile.TemporaryDirectory() as scratch:
        simulate_tiles(scratch, tiles, field, size)
        truth = None if artificial else read_reference(Path(scratch, "truth.parquet"))
        return validate(Path(scratch, "coadds"), tiles, truth, settings=FitSettings.preset(preset), rounds=2)


def save(result: Validation, *names: str) -> None:
    for name in names:
        path = PAGE.parent / "images" / f"validation_{name}.png"
        result.figures[name].savefig(path)
        Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def measurements(result: Validation) -> dict[str, str]:
    summary = result.summary

    def change(name: str, band: str) -> str:
        return "{single:.2f} → {joint:.2f}".format(**summary[name][band]) if summary[name] else "unavailable"

    differences = result.tables["flux_difference"]
    w2 = differences[differences["band"] == "w2"]
    median, model = (np.interp(17, w2["magnitude"], w2[name], right=np.nan) for name in ("median", "model"))
    chance = summary["reliability_by_chance"]
    return {
        "sources: W1, W2, joint": "{w1:,}; {w2:,}; {joint:,}".format(**summary["sources"]),
        "found only by the joint fit": f"{summary['new_sources']:,}",
        **{f"{band.upper()} 50% complete at": change("depth", band) for band in BANDS},
        **{f"{band.upper()} reliability": change("reliability", band) for band in BANDS},
        "W1 reliability by chance": f"{chance['w1']['joint']:.2f}" if chance else "",
        "joint − single at W2 = 17 (model)": f"{median:+.3f} ({model:+.3f})" if np.isfinite(median) else "",
    }


def markdown_table(results: dict[str, Validation]) -> str:
    columns = [measurements(result) for result in results.values()]
    rows = [["", *results], ["---"] * (len(results) + 1)]
    rows += [[label, *(column[label] for column in columns)] for label in columns[0]]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main() -> None:
    sparse, bulge = run("sparse", 2048), run("bulge", 512)
    save(sparse, *(name for name in sparse.figures if name != "count_difference"))
    save(bulge, "count_difference")
    table = markdown_table(
        {
            "sparse, full tile": sparse,
            "sparse, 1024², artificial stars": run("sparse", 1024, artificial=True),
            "sparse, 640², `--preset paper`": run("sparse", 640, preset="paper"),
            "bulge, 512²": bulge,
        }
    )
    print(table)
    between_markers = re.compile(r"(?<=<!-- measured -->\n).*(?=<!-- end -->)", re.DOTALL)
    PAGE.write_text(between_markers.sub(f"\n{table}\n", PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
