"""What the last release's docs show, the next keeps. It may add, but nothing that a user must give."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent
surface = SimpleNamespace(**runpy.run_path(str(HERE / "surface.py")))


def broken(promised, now, path=()):
    where = " ".join(path)
    if not (isinstance(promised, dict) and isinstance(now, dict)):
        is_relaxed = path[-1:] == ("nargs",) and (promised, now) == (None, "?")  # it may now be left out
        return [] if promised == now or is_relaxed else [f"{where}: was {promised}, is {now}"]
    faults = []
    for key, value in promised.items():
        if key in now:
            faults += broken(value, now[key], (*path, key))
        elif key != "required":
            faults.append(f"{where}: {key} is gone")
    for key, value in now.items():
        if key not in promised and isinstance(value, dict) and value.get("required") is True:
            faults.append(f"{where}: {key} is new and required")
    if now.get("required") is True and "required" not in promised:
        faults.append(f"{where}: is now required")
    return faults


@pytest.fixture
def promised():
    return json.loads((HERE / "released.json").read_text())


def test_python_names_signatures_and_flags(promised):
    assert broken(promised["python"], surface.python_names()) == []


def test_commands_and_options(promised):
    assert broken(promised["commands"], surface.commands()) == []


def test_the_keys_of_survey_toml(promised):
    assert broken(promised["survey.toml"], surface.survey_keys()) == []


@pytest.mark.filterwarnings("ignore::crowdsource_core.errors.InputWarning")  # about so small an image
def test_columns_with_their_types_and_units(promised, tmp_path):
    assert broken(promised["columns"], surface.columns(tmp_path)) == []


def test_registered_deployments_still_find_their_flows(promised, tmp_path, environment):
    assert promised["deployments"].keys() <= surface.deployments(tmp_path).keys()
    for name, parameters in promised["deployments"].items():
        flow = surface.flow_at(parameters.pop("entrypoint"))
        assert flow.name == name.partition("/")[0]
        assert broken(parameters, surface.parameters(flow.fn)) == []


def test_the_workers_preload(promised):
    assert broken(promised["preloads"], surface.preloads()) == []


@pytest.mark.parametrize(
    ("call", "is_kept"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, True),
        (lambda a=0, b=1: 0, True),
        (lambda a: 0, False),
        (lambda a, b: 0, False),
        (lambda a, b=2: 0, False),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, b=1, *, c: 0, False),
    ],
)
def test_only_changes_that_no_caller_notices_pass(call, is_kept):
    faults = broken(surface.parameters(lambda a, b=1: 0), surface.parameters(call))
    assert (faults == []) == is_kept
