"""A catalog as an Arrow table, and as a file."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.errors import InputError
from crowdsource_core.io.checksums import parquet_writer, read_parquet
from crowdsource_core.io.outputs import Kind, written_output

from .columns import GALAXY_SHAPE, LIGHT_CURVE, Column
from .curves import as_arrow, flattened, with_light_curves
from .provenance import PROVENANCE_KEY, Provenance, provenance_of
from .text_files import TEXT_FORMATS, read_text, text_names, write_text

_LONGEST_NAME = 60
_MOST_ROWS = 20_000_000  # of a folder that is read whole
_LEAST_GROUP = 250_000  # rows
_ENDINGS = ".parquet", ".fits", ".csv", ".ecsv"


def flat_columns(fitted: Columns, bands: Sequence[str]) -> Columns:
    """The fit's columns under names such as `flux_w1`."""
    columns = {name: values for name, values in fitted.items() if values.ndim == 1}
    for name in fitted.keys() - columns.keys():
        columns |= {f"{name}_{band}": fitted[name][:, i] for i, band in enumerate(bands)}
    return columns


def table_of(columns: Columns, layout: Sequence[Column]) -> pa.Table:
    arrays = [_typed(columns[each.name], each.type) for each in layout]
    fields = (
        pa.field(each.name, array.type, metadata=each.notes)
        for each, array in zip(layout, arrays, strict=True)
    )
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _typed(values: Array | pa.Array, kind: str) -> pa.Array:
    return pa.array(values, pa.string()) if kind == "string" else as_arrow(np.asarray(values, kind))


def write_catalog(table: pa.Table, path: Path | str) -> None:
    """Write an Arrow table as Parquet, FITS, CSV or ECSV, by the path's ending.

    The file appears whole or not at all, and replaces nothing but another catalog.

    Example:
        >>> write_catalog(table := read_catalog("run/tiles/149/1497p015.parquet"), "copy.fits")
        >>> read_catalog("copy.fits")["ra"] == table["ra"]
        True
    """
    if (kind := catalog_format(path := Path(path))) == "parquet":
        write_in_parts(iter([table]), path)
        return
    with _written(path, table.column_names if kind == "fits" else text_names(table)) as partial:
        if kind == "fits":
            _write_fits(table, partial)
        else:
            write_text(table, partial, kind)


def write_in_parts(tables: Iterator[pa.Table], path: Path) -> None:
    """`write_catalog` for a Parquet file that is too large for memory. There must be a first part."""
    schema = (first := next(tables)).schema
    options = {"write_statistics": ["ra", "dec"], **parquet_encoding(schema)}
    with _written(path, schema.names) as partial, parquet_writer(partial, schema, **options) as writer:
        waiting, rows = [first], len(first)
        for table in tables:
            if rows >= _LEAST_GROUP:  # the footer has an entry for each group, and stays in memory
                writer.write_table(pa.concat_tables(waiting))
                waiting, rows = [], 0
            waiting.append(table)
            rows += len(table)
        writer.write_table(pa.concat_tables(waiting))


def _written(path: Path, names: Sequence[str]) -> AbstractContextManager[Path]:
    return written_output(path, CATALOG._replace(describes=lambda file: _is_catalog(file, names)))


def parquet_encoding(schema: pa.Schema) -> dict[str, Any]:
    """Options for a writer. Floats compress once their bytes are apart: their exponents are much alike."""
    few_valued = ("coadd_id", "fwhm", "ref_mjd", *GALAXY_SHAPE, f"{LIGHT_CURVE.name}.mjd")
    dictionary, encodings = [], {}
    for path, kind in _leaves(schema):
        if path.startswith(few_valued) or (pa.types.is_integer(kind) and kind.bit_width < 64):
            dictionary.append(path)
        elif pa.types.is_floating(kind):
            encodings[path] = "BYTE_STREAM_SPLIT"
    return {"compression": "zstd", "use_dictionary": dictionary, "column_encoding": encodings}


def _leaves(schema: pa.Schema) -> Iterator[tuple[str, pa.DataType]]:
    for field in schema:
        if pa.types.is_struct(field.type) and all(pa.types.is_list(part.type) for part in field.type):
            yield from (
                (f"{field.name}.{part.name}.list.element", part.type.value_type) for part in field.type
            )
        else:
            yield field.name, field.type


def read_catalog(path: Path | str) -> pa.Table:
    """Read a catalog, which is a file or a small folder in HATS, as an Arrow table, and verify any checksums.

    Example:
        >>> read_catalog("run/tiles/149/1497p015.parquet")["coadd_id"][0].as_py()
        '1497p015'
    """
    path = Path(path)
    kind = "hats" if path.is_dir() else catalog_format(path)
    try:
        if kind == "hats":
            return _read_hats(path)
        return (
            read_text(path, kind)
            if kind in TEXT_FORMATS
            else _read_fits(path)
            if kind == "fits"
            else read_parquet(path)
        )
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, Warning) as error:
        raise InputError(f"{path}: not a readable catalog ({str(error).splitlines()[0]})") from None


def catalog_format(path: Path) -> str:
    """The format that a path's ending names, such as "parquet"."""
    if (ending := path.suffix.lower()) not in _ENDINGS:
        raise InputError(f"{path}: a catalog's name must end in {' or '.join(_ENDINGS)}")
    return ending[1:]


def _is_catalog(path: Path, names: Sequence[str] = ()) -> bool:
    """Whether a file is a catalog as we wrote it, or has just these columns. A run's own do not count."""
    if (
        catalog_format(path) == "csv"
    ):  # it has no descriptions, so only the new columns show what a user added
        old = read_text(path, "csv").column_names
        return any(name.startswith("flags_info_") for name in old) and (not names or {*old} <= {*names})
    described, record = _outline(path)
    if "frame" in record or "_healpix_29" in described:
        return False
    is_ours = "software_version" in record or "coadd_id" in described
    return list(described) == list(names) or (is_ours and all(described.values()))


CATALOG = Kind("a catalog of ours", _ENDINGS, _is_catalog)


def _outline(path: Path) -> tuple[dict[str, bool], Provenance]:
    """Whether each column has a description, which one that a user added lacks; and the provenance."""
    if (kind := catalog_format(path)) != "fits":
        schema = pq.read_schema(path) if kind == "parquet" else read_text(path, kind).schema
        return {each.name: b"description" in (each.metadata or {}) for each in schema}, provenance_of(schema)
    from astropy.io import fits

    with fits.open(path) as (primary, table):
        if primary.size or table.name != "CATALOG":
            raise ValueError("it holds more than a catalog")
        described = {name: f"TCOMM{i}" in table.header for i, name in enumerate(table.columns.names, 1)}
        return described, json.loads(table.header.get("PROVENAN", "{}"))


def _write_fits(table: pa.Table, path: Path) -> None:
    from astropy.io import fits

    fields, columns = zip(*flattened(table), strict=True)
    escaped = [values.dtype == object and not all(map(str.isascii, map(str, values))) for values in columns]
    arrays = list(map(_as_ascii, columns, escaped))
    names = _fits_names([field.name for field in fields])
    layout = [(name, a.dtype, a.shape[1:]) for name, a in zip(names, arrays, strict=True)]
    hdu = fits.BinTableHDU(np.rec.fromarrays(arrays, layout), name="CATALOG")
    for number, field in enumerate(fields, 1):
        notes = field.metadata or {}
        hdu.columns[number - 1].unit = _card_text(notes.get(b"unit", b"").decode())[:_LONGEST_NAME] or None
        hdu.header[f"TCOMM{number}"] = _card_text(notes.get(b"description", b"").decode())
        if escaped[number - 1]:
            hdu.header[f"TESC{number}"] = True, "its text has Python's backslash escapes"
    if provenance := (table.schema.metadata or {}).get(PROVENANCE_KEY):
        hdu.header["PROVENAN"] = provenance.decode()
    hdu.add_datasum(when="of the table")  # astropy would note the time, and no two files would be alike
    hdu.writeto(path)


def _fits_names(names: Sequence[str]) -> list[str]:
    """Names that fit on a card, and still differ. Those of a user's columns may be long, or not ASCII."""
    short: dict[str, str] = {}
    for number, name in enumerate(_card_text(each)[:_LONGEST_NAME] for each in names):
        name = name if name and name.lower() not in short else f"{name}_{number}"
        short[name.lower()] = name
    return list(short.values())


def _card_text(text: str) -> str:
    return re.sub(r"[^ -~]", lambda found: found[0].encode("unicode_escape").decode(), text)


def _as_ascii(values: Array, is_escaped: bool) -> Array:
    """Encode a column of text as ASCII, the only text that FITS has."""
    if values.dtype != object:
        return values
    return np.char.encode(values.astype(str), "unicode_escape" if is_escaped else "ascii")


def _read_hats(folder: Path) -> pa.Table:
    if not (found := [*folder.glob("objects/dataset/_metadata"), *folder.glob("dataset/_metadata")]):
        raise ValueError("it is a folder, and not in HATS")
    footers = pq.read_metadata(found[0])
    if footers.num_rows > _MOST_ROWS:
        raise InputError(
            f"{folder}: has over {_MOST_ROWS:,} rows, so open it with LSDB, which reads it in parts"
        )
    names = dict.fromkeys(footers.row_group(i).column(0).file_path for i in range(footers.num_row_groups))
    return pa.concat_tables(
        [read_parquet(found[0].parent / name) for name in names] or [pq.read_table(found[0])]
    )


def _read_fits(path: Path) -> pa.Table:
    import warnings

    from astropy.io import fits

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("error", "File may have been truncated")
        hdus = fits.HDUList.fromfile(file, memmap=False)
        hdu = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
        if hdu is None:
            raise ValueError("it has no table")
        if not hdu.verify_datasum():
            raise ValueError("its checksum is wrong")
        curves, layout = {}, []
        fields, arrays, provenance = [], [], hdu.header.get("PROVENAN")
        for number, column in enumerate(hdu.columns, 1):
            values = np.asarray(hdu.data[column.name])
            values = values.astype(str if values.dtype.kind in "SU" else values.dtype.newbyteorder("="))
            if hdu.header.get(f"TESC{number}"):
                values = np.char.decode(np.char.encode(values), "unicode_escape")
            notes = {"unit": column.unit or "", "description": hdu.header.get(f"TCOMM{number}", "")}
            if (part := column.name.removeprefix(f"{LIGHT_CURVE.name}_")) != column.name:
                curves[part] = values.reshape(len(values), column.format.repeat)
                layout.append(Column(part, values.dtype.name, **notes))
                continue
            arrays.append(as_arrow(values))
            fields.append(pa.field(column.name, arrays[-1].type, metadata=notes))
    table = pa.Table.from_arrays(
        arrays, schema=pa.schema(fields, provenance and {PROVENANCE_KEY: provenance})
    )
    return with_light_curves(table, curves, layout) if curves else table
