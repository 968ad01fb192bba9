"""The wheel holds all that the package needs, and its core trains with no extra installed."""

import os
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from tests.helpers import ROOT

WITHOUT_EXTRAS = """
import re, sys
import lightning_sparse as ls
assert "installed" in ls.__file__
exec(re.search(r"```python\\n(.*?)```", sys.stdin.read(), re.DOTALL)[1])
print("hidden neurons:", small.layers[0].out_features)
print("recipes imported:", "lightning_sparse.recipes" in sys.modules)
try:
    ls.CPUDeepSpeedStrategy()
except ModuleNotFoundError as error:
    print(error)
"""


def link_requirements(distribution, folder):
    """Link into the folder what an install of this distribution alone would bring."""
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            needed = metadata.distribution(requirement.name)
            tops = {file.parts[0] for file in needed.files} - {"..", "__pycache__"}
            new = [top for top in tops if not (folder / top).exists()]
            for top in new:
                (folder / top).symlink_to(needed.locate_file(top))
            if new:
                link_requirements(needed, folder)


def test_the_wheel_trains_outside_the_checkout_without_extras(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "lightning_sparse", source / "lightning_sparse")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"py.typed", "native.c", "LICENSE"} <= {Path(name).name for name in wheel.namelist()}
        wheel.extractall(tmp_path / "installed")
    link_requirements(metadata.Distribution.at(next(tmp_path.glob("installed/*.dist-info"))), tmp_path / "installed")

    run = subprocess.run(
        [sys.executable, "-S", "-c", WITHOUT_EXTRAS],
        input=(ROOT / "README.md").read_text(),
        env={**os.environ, "PYTHONPATH": str(tmp_path / "installed")},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    assert "hidden neurons: 32\nrecipes imported: False" in run.stdout
    assert "pip install '.[deepspeed]'" in run.stdout
