"""Rewrite the tables of catalog.md from the code; with --check, only say whether they are current."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from crowdsource_core.catalog.bands import BANDS, SurveyBand
from crowdsource_core.catalog.columns import (
    APERTURE_COLUMNS,
    ARTIFICIAL_BAND_COLUMNS,
    BAND_COLUMNS,
    CURVE_BAND_COLUMNS,
    CURVE_COLUMNS,
    CURVE_PLACE_COLUMNS,
    EPOCH_ERROR,
    FORCED_BAND_COLUMNS,
    FORCED_COLUMNS,
    IMAGE_COLUMNS,
    LIGHT_CURVE,
    MOTION_BAND_COLUMNS,
    MOTION_COLUMNS,
    ORDINARY_COLOUR,
    RANDOM_BAND_COLUMNS,
    SHARED_COLUMNS,
    SKY_SHAPE,
    Column,
    forced_columns,
    image_columns,
)
from crowdsource_core.catalog.flags import FLAG_RULES, FlagRule

PAGE = Path(__file__).with_name("catalog.md")
MARKER = "<!-- The rest is written by make_catalog_tables.py. -->\n"


def section(title: str, header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"\n## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def column_section(title: str, columns: Iterable[Column]) -> str:
    rows = ((f"`{column.name}`", *column[1:]) for column in columns)
    return section(title, ["column", "type", "unit", "meaning"], rows)


def of_each_band(*columns: Column) -> list[Column]:
    return [column._replace(name=f"{column.name}_*") for column in columns]


def lacking(layout: Iterable[Column]) -> str:
    present = {column.name.removesuffix("_w1") for column in layout}
    absent = [f"`{column.name}`" for column in (*SHARED_COLUMNS, *BAND_COLUMNS) if column.name not in present]
    return f"\nThe rest are a tile's, without {', '.join(absent)}.\n"


def flag_section(name: str, rules: Iterable[FlagRule]) -> str:
    rows = (
        (flag.bit_length() - 1, f"`{flag.name}`", meaning, *map(bits_of(flag.name), BANDS.values()))
        for flag, meaning in rules
    )
    return section(f"`{name}`", ["bit", "name", "meaning", *(f"mask bits, {b.upper()}" for b in BANDS)], rows)


def bits_of(flag: str | None) -> Callable[[SurveyBand], str]:
    return lambda band: ", ".join(map(str, band.mask_bits.get(str(flag), ())))


def main() -> int:
    page = PAGE.read_text(encoding="utf-8")
    current = page.partition(MARKER)[0] + MARKER + column_section("Shared columns", SHARED_COLUMNS)
    current += column_section("Columns of each band", BAND_COLUMNS)
    curve = (*CURVE_COLUMNS, *of_each_band(*CURVE_BAND_COLUMNS), *CURVE_PLACE_COLUMNS)
    nested = [column._replace(name=f"{LIGHT_CURVE.name}.{column.name}") for column in curve]
    current += column_section(
        "Columns of a fit over epochs", [*MOTION_COLUMNS, *of_each_band(*MOTION_BAND_COLUMNS), *nested]
    )
    current += column_section(
        "Columns of `crowdsource fit`", [*IMAGE_COLUMNS, *SKY_SHAPE, *of_each_band(*APERTURE_COLUMNS)]
    ) + lacking(image_columns({"w1": ""}, has_sky=True))
    by_band = of_each_band(*FORCED_BAND_COLUMNS, EPOCH_ERROR)
    current += column_section("Columns of `crowdsource force`", [*FORCED_COLUMNS, *by_band])
    current += lacking(forced_columns(["w1"], has_ids=True))
    of_sources = [ORDINARY_COLOUR, *of_each_band(*ARTIFICIAL_BAND_COLUMNS)]
    current += column_section("Columns of the artificial sources", of_sources)
    current += (
        "\nThey also have their true `ra`, `dec`, `x`, `y`, `primary`, `radius`, `axis_ratio`,"
        " `position_angle` and\n`spergel_index`. The columns of the row that found each follow as `row_ra`,"
        " `row_flux_w1` and so on.\nThose are NaN or 0 if no row did.\n"
    )
    current += column_section("Columns of the randoms", of_each_band(*RANDOM_BAND_COLUMNS))
    current += "\nThey also have `coadd_id`, `ra` and `dec`.\n"
    current += "".join(flag_section(name, rules) for name, rules in FLAG_RULES.items())
    if "--check" in sys.argv:
        return int(current != page)
    PAGE.write_text(current, encoding="utf-8")
    return 0


if __name__ == "__main__":
    sys.exit(main())
