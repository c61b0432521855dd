"""A survey.toml as people type it, and where in it a setting stands."""

import re
import tomllib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crowdsource_core.errors import InputError
from flows.config.text import read_text

_SECTION = re.compile(r"\s*\[\s*([\w.\s]+?)\s*\]\s*(#.*)?")
_ASSIGNMENT = re.compile(r"""\s*([\w.\-"' ]+?)\s*=(.*)""")
_VALUE_AND_COMMENT = re.compile(r"""((?:"(?:\\.|[^"\\])*"|'[^']*'|[^"';#])*)([;#].*)?""")
_WITHOUT_EQUALS = re.compile(r"""\s*(?:\w+\.)*(\w+)\s*(:|\s["'\[]|\s\S+\s*([#;].*)?$)""")
_NAMES = ("bands", "preset", "solver")  # whose values are lower case


@dataclass(frozen=True)
class SettingsFile:
    path: Path
    text: str
    settings: dict[str, Any]

    def place(self, key: Sequence[str]) -> str:
        """The file, and the line that sets a key or else its section."""
        lines = {name: number for number, name in reversed(list(_keys(self.text.split("\n"))))}
        found = next(
            (lines[name] for n in range(len(key), 0, -1) if (name := ".".join(key[:n])) in lines), None
        )
        return f"{self.path}: line {found}" if found else str(self.path)


def read_settings(path: Path, known: Collection[str]) -> SettingsFile:
    text = read_text(path)
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        try:
            settings = tomllib.loads("\n".join(_mended(text.split("\n"), known)) + "\n")
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not valid TOML: {error}") from None
    return SettingsFile(path, text, _lower_case(settings, path))


def _mended(lines: Sequence[str], known: Collection[str]) -> Iterator[str]:
    """Each line, less what INI files allow and TOML does not: titles, semicolons, capitals and repeats."""
    section, seen = "", set()
    for line in lines:
        header, assignment = _SECTION.fullmatch(line.partition(";")[0]), _ASSIGNMENT.fullmatch(line)
        if header:
            repeated, section = section == header[1].lower(), header[1].lower()
            yield "" if repeated else header[0]
        elif assignment and (value := _VALUE_AND_COMMENT.fullmatch(assignment[2])):
            text = value[1].strip()
            entry = (
                section,
                assignment[1].lower(),
                text.lower() if text.lower() in ("true", "false") else text,
            )
            yield "" if entry in seen else f"{assignment[1]} = {entry[2]}"
            seen.add(entry)
        else:
            slip = _WITHOUT_EQUALS.match(line.lower())
            is_title = not (
                seen or section or "=" in line or line.lstrip().startswith("[") or (slip and slip[1] in known)
            )
            yield "" if is_title or line.lstrip().startswith(";") else line


def _lower_case(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            value = _lower_case(value, path)
        elif key.lower() in _NAMES and isinstance(value, str | list):
            value = value.lower() if isinstance(value, str) else [str(each).lower() for each in value]
        if lowered.setdefault(key.lower(), value) != value:
            raise InputError(f"{path}: {key.lower()} is set twice, to different values")
    return lowered


def _keys(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    section = ""
    for number, line in enumerate(lines, 1):
        if header := _SECTION.fullmatch(line.partition(";")[0]):
            section = f"{header[1].lower()}."
            yield number, section[:-1]
        elif assignment := _ASSIGNMENT.fullmatch(line):
            yield number, section + re.sub(r"""["' ]""", "", assignment[1].lower())
