import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from cases import REFERENCES

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_holds_every_module_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, source], check=True)
    for folder, installed in ("mfrare", "mfrare"), ("hierarchies", "mfrare/hierarchies"):
        for module in (ROOT / folder).rglob("*.py"):
            assert (site / installed / module.relative_to(ROOT / folder)).is_file()

    code = "from mfrare import cli; print(cli.__file__); cli.main('run heat --seed 0 --json'.split())"
    environment = os.environ | {"PYTHONPATH": str(site)}
    where, result = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    ).splitlines()
    assert Path(where).is_relative_to(site)
    assert json.loads(result)["probability"] == pytest.approx(REFERENCES["heat"], rel=0.3)

    # In a clone's root, Python prefers the clone to what is installed. -S leaves out any editable install.
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    code = "import mfrare as mf; mf.load_problem('heat')"
    subprocess.run(
        [sys.executable, "-Sc", code], cwd=source, env=os.environ | {"PYTHONPATH": paths}, check=True
    )


def test_importing_loads_no_heavy_library():
    code = "import sys, mfrare; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"sklearn", "pymor", "numba", "jax", "matplotlib", "rich", "distributed"} & set(loaded)
