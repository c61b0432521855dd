"""The public surface of whichever release is importable, found through its public names.

To record a release, install it and run
    python tests/promises/surface.py ITS_DOCS > tests/promises/released.json
"""

import dataclasses
import importlib
import inspect
import json
import re
import sys
import tempfile
from contextlib import nullcontext
from enum import Flag
from pathlib import Path
from typing import get_args
from unittest import mock

import numpy as np
import pyarrow.parquet as pq
from pydantic import BaseModel

import flows
from crowdsource_core import errors, fit, imaging, unwise, validation
from flows.cli import _parser

TILE = "1497p015"
BUILT_BY_USERS = (fit.Observation, fit.FitSettings, validation.Cuts, validation.PsfMismatch)


def python_names(is_documented=lambda name: True):
    found = {}
    for package in (flows, fit, imaging, unwise, validation, errors):
        for name in getattr(package, "__all__", ["InputError", "InputWarning"]):
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(value):
                found[path] = parameters(value)
            elif issubclass(value, BaseException):
                found[path] = {base.__name__: {} for base in value.__mro__ if base.__module__ == "builtins"}
            elif issubclass(value, Flag):
                found[path] = {flag.name: flag.value for flag in value}
            else:
                found[path] = parameters(value) if value in BUILT_BY_USERS else {}
                found |= {f"{path}.{each}": it for each, it in _members(value).items() if is_documented(each)}
    # The fit's defaults are tuned from release to release.
    for parameter in found["crowdsource_core.fit.FitSettings"].values():
        parameter.pop("default", None)
    return found


def commands():
    parser = _parser()
    subcommands = parser._subparsers._group_actions[0].choices
    return {"": _options(parser), **{name: _options(each) for name, each in subcommands.items()}}


def survey_keys():
    return {
        **_sections(flows.Survey, ""),
        "fit": {each.name: {} for each in dataclasses.fields(fit.FitSettings)},
    }


def columns(folder):
    validation.simulate_tiles(folder, [TILE], size=64)
    coadds = unwise.read_coadds(folder / "coadds", TILE)
    ra, dec = coadds.frame.to_sky([30], [30])
    psf = np.array([unwise.coadd_psf(band, coadds.frame, 30, 30, 15) for band in coadds.bands])
    images = sorted(folder.rglob("*-img-m.fits"))
    tables = {
        "tile": unwise.fit_tile(coadds).table,
        "force": unwise.force_tile({"id": ["a"], "ra": ra, "dec": dec}, folder / "coadds", TILE),
        "fit": imaging.fit_files(images, fwhm=2.2, bands=["a", "b"]).table,
        "truth": pq.read_table(folder / "truth.parquet"),
    }
    found = {
        kind: {
            field.name: {"type": str(field.type), "unit": (field.metadata or {}).get(b"unit", b"").decode()}
            for field in table.schema
        }
        for kind, table in tables.items()
    }
    observation = fit.Observation(coadds.image, coadds.invvar)
    for kind, result in (
        ("fit_image", fit.fit_image(observation, psf)),
        ("force_photometry", fit.force_photometry(observation, psf, [30], [30])),
    ):
        found[kind] = {name: {"axes": values.ndim} for name, values in result.columns.items()}
    return found


def deployments(folder):
    """What `schedule` hands to a Prefect server, which keeps it through an upgrade."""
    schedule = importlib.import_module("flows.schedule")
    (folder / "survey.toml").write_text(f'coadds = "."\ntiles = "{TILE}"\nout = "runs"\n')
    with mock.patch.multiple(
        schedule,
        serve=mock.DEFAULT,
        prefect_server=lambda *_, full: nullcontext(),
        PREFECT_UI_URL=mock.DEFAULT,
    ) as mocks:
        flows.serve_schedule(folder / "survey.toml", "0 2 1 * *")
    return {
        f"{each.flow_name}/{each.name}": {
            "entrypoint": each.entrypoint,
            **parameters(flow_at(each.entrypoint).fn),
        }
        for each in mocks["serve"].call_args.args
    }


def preloads():
    return {"flows.worker_setup": parameters(importlib.import_module("flows.worker_setup").dask_setup)}


def flow_at(entrypoint):
    from prefect.flows import load_flow_from_entrypoint

    return load_flow_from_entrypoint(entrypoint, use_placeholder_flow=False)


def _default(value):
    """A default that is an object of ours may gain fields."""
    is_plain = isinstance(value, str | int | float | tuple | list | dict | Path | None)
    return {"default": repr(value) if is_plain else type(value).__name__}


def parameters(function):
    found = {}
    for position, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            found["*" if each.kind == each.VAR_POSITIONAL else "**"] = {}
            continue
        found[name] = {"required": True} if each.default is each.empty else _default(each.default)
        if each.kind != each.KEYWORD_ONLY:
            found[name]["position"] = position
    return found


def _members(kind):
    if issubclass(kind, BaseModel):  # these are the keys of survey.toml
        return {}
    attributes = [*getattr(kind, "__dataclass_fields__", ()), *dir(kind)]
    attributes += re.findall(r"self\.(\w+)(?:: [^=\n]+)? = ", inspect.getsource(kind))
    members = {name: getattr(kind, name, None) for name in attributes if not name.startswith("_")}
    return {name: parameters(each) if inspect.isroutine(each) else {} for name, each in members.items()}


def _options(parser):
    found, positionals = {}, [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        facts = {"nargs": action.nargs}
        if action.choices:
            facts["choices"] = {choice: {} for choice in action.choices}
        if action.required:
            facts["required"] = True
        elif action.dest != "threads":  # its default is the machine's
            facts |= _default(action.default)
        found |= dict.fromkeys(action.option_strings or [f"argument {positionals.index(action)}"], facts)
    return found


def _sections(model, section):
    found = {section: {}}
    for name, field in model.model_fields.items():
        found[section][name] = {"required": True} if field.is_required() else _default(field.default)
        for kind in (field.annotation, *get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                found |= _sections(kind, f"{section}.{name}".lstrip("."))
    return found


def _as_json(value, depth):
    """A line for each parameter, option, key and column."""
    if not (depth and isinstance(value, dict) and value):
        return json.dumps(value)
    indent = " " * (3 - depth)
    lines = [f"{indent} {json.dumps(key)}: {_as_json(each, depth - 1)}" for key, each in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    pages = "".join(
        Path(sys.argv[1], page).read_text() for page in ("python.md", "validation.md", "settings.md")
    )
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`+([^`]+)`+", pages))))
    with tempfile.TemporaryDirectory() as scratch:
        surface = {
            "python": python_names(documented.__contains__),
            "commands": commands(),
            "survey.toml": survey_keys(),
            "columns": columns(Path(scratch)),
            "deployments": deployments(Path(scratch)),
            "preloads": preloads(),
        }
    print(_as_json(surface, 3))
