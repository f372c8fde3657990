"""The package as a whole: its layers, its public names and its installation."""

import ast
import os
import re
import shutil
import site
import subprocess
import sys

import pytest
import race
import yaml
from support import ROOT, TINY

import deepshjb as ds

LAYERS = """errors clock exporting text figures arrays series frames factory settings team engine numerics controls
scenarios calendar risk problem timed drivers model checks memory simulation certificate legacy bsde methods solver
solution problems family loading runs cli""".split()


def imported(path, text=None):
    """The full names of all that a module of the package imports, however the import is written."""
    package = ["deepshjb", *path.relative_to(ROOT / "deepshjb").parts[:-1]]
    for node in ast.walk(ast.parse(text or path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = package[: len(package) + 1 - node.level] if node.level else []
            yield from ([*home, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def from_below(path, text=None):
    own = path.relative_to(ROOT / "deepshjb").with_suffix("").parts[0]
    allowed = {*LAYERS[: LAYERS.index(own) + 1], "__version__", "configs"}
    return [name for name in imported(path, text) if name[0] == "deepshjb" and not allowed & {*name[1:2]}]


def test_a_part_imports_only_the_parts_above_it():
    for path in (ROOT / "deepshjb").rglob("*.py"):
        if path.parent.name != "deepshjb" or not path.name.startswith("__"):
            assert not from_below(path), path


@pytest.mark.parametrize(
    "line", ["from .. import solve", "from .. import solver", "from ..solver.loop import solve", "import deepshjb.cli"]
)
def test_the_layer_test_sees_every_form_of_import(line):
    assert from_below(ROOT / "deepshjb" / "methods" / "base.py", line)


def test_no_method_imports_another():
    folders = {path.parent.name for path in (ROOT / "deepshjb" / "methods").glob("*/__init__.py")}
    for name in folders:
        for path in (ROOT / "deepshjb" / "methods" / name).rglob("*.py"):
            assert not [v for v in imported(path) if v[1:2] == ["methods"] and v[2] in folders - {name}], path
    assert len(folders) > 1


def test_only_its_own_package_reads_the_private_members_of_a_solution():
    private = {
        name for name in [*ds.Solution.__annotations__, *vars(ds.Solution)] if re.fullmatch("_[a-z_]*[a-z]", name)
    }
    assert "_policy" in private
    for path in [*(ROOT / "deepshjb").rglob("*.py"), *(ROOT / "scripts").rglob("*.py")]:
        used = {node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)}
        assert path.parent.name == "solution" or not used & private, path


def test_every_public_name_exists():
    assert [getattr(ds, name).__name__ for name in ds.__all__] == ds.__all__


@pytest.mark.parametrize("method", ["backprop", "deep_bsde"])
def test_the_baselines_learn(method):
    watch = race.Stopwatch("tracking", 1e9, "cpu")
    steps = getattr(race.baselines, method)(watch.problem, 0, "cpu", rate=0.03, paths=256, network="linear", decay=30)
    watch.judge([next(steps) for _ in range(40)][-1])
    assert watch.curve[-1][1] < 0.2


def test_the_dockerfiles_install_steps(tmp_path):
    """Its COPY and install lines, with / moved to a scratch folder and this environment as the base image."""
    allowed = {line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")}
    source, venv = tmp_path / "opt" / "deepshjb", tmp_path / "opt" / "venv"
    source.mkdir(parents=True)
    environment = os.environ | {
        "PATH": os.pathsep.join([str(venv / "bin"), os.path.dirname(sys.executable), os.defpath])
    }
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        verb, *words = line.split() or [""]
        if verb == "COPY":
            assert set(words[:-1]) <= allowed
            for name in words[:-1]:
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / words[-1])
        elif verb == "RUN" and "useradd" not in line:
            command = line.removeprefix("RUN ").replace("/opt/", f"{tmp_path}/opt/")
            subprocess.run(command, shell=True, cwd=source, env=environment, check=True)
            # A plain path line brings the base's packages, but not its editable install of this checkout.
            next(venv.glob("lib/*/site-packages")).joinpath("base.pth").write_text(site.getsitepackages()[0])
    shutil.rmtree(source)
    where = subprocess.check_output([venv / "bin/python", "-c", "import deepshjb.configs as c; print(c)"], cwd=tmp_path)
    assert str(venv) in where.decode()
    subprocess.run([venv / "bin/deepshjb", "train", *TINY], cwd=tmp_path, check=True)
    assert len(list(tmp_path.glob("runs/*/result.json"))) == 1


def test_tensorboard_is_published_on_the_loopback_only():
    services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]
    assert [port for service in services.values() for port in service.get("ports", [])] == ["127.0.0.1:6006:6006"]
