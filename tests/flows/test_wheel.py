"""The package as users install it."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import flows

ROOT = Path(__file__).parents[2]
PACKAGES = ("crowdsource_core", "flows")


def test_the_demo_runs_from_a_wheel_with_its_own_server_and_cluster(spawn, tmp_path, monkeypatch):
    pip, site = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "site"
    offline = ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, ROOT], check=True)
    subprocess.run([*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")], check=True)
    sources = [
        file for name in PACKAGES for file in (ROOT / name).rglob("*.*") if "__pycache__" not in file.parts
    ]
    assert [file for file in sources if not (site / file.relative_to(ROOT)).exists()] == []

    # To compile all the kernels again would take three minutes, so it is left only those of one module.
    compiled = Path("crowdsource_core/fit/kernels/__pycache__/compiled")
    if (ROOT / compiled).exists():
        shutil.copytree(ROOT / compiled, site / compiled, ignore=shutil.ignore_patterns("*pairs*", ".*"))
    given = set(site.rglob("*.nbc"))

    monkeypatch.chdir(tmp_path)
    demo = spawn(
        site / "bin/crowdsource", "demo", "demo", "--workers", 2, PREFECT_API_URL=None, PYTHONPATH=site
    )
    assert demo.wait() == 0
    assert set(site.rglob("*.nbc")) - given, "the installed copy, and not the checkout, compiled kernels"
    assert "Dask dashboard: http://127.0.0.1:" in demo.output()
    assert "[####################] 4 of 4 tiles done" in demo.output()
    assert "W1 15 to 16:" in demo.output()
    assert "Traceback" not in demo.output()
    assert demo.output().endswith(f"Report: {tmp_path}/demo/report.html\n")
    assert flows.read_status(tmp_path / "demo").catalog_is_current


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {
        re.match(r"[\w-]+", each)[0] for each in project["dependencies"] + extras["slurm"] + extras["lsdb"]
    }
    imported = set()
    for file in (file for name in PACKAGES for file in (ROOT / name).rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    owners = packages_distributions()
    needed = {
        owners[name][0].lower().replace("_", "-")
        for name in imported - sys.stdlib_module_names - set(PACKAGES)
    }
    assert needed <= declared
