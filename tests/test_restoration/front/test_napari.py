import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from restoration import InputError

HERE = Path(__file__).parent


@pytest.mark.slow
def test_the_widget_in_napari(tmp_path):
    if "CI" not in os.environ and not shutil.which("xvfb-run"):
        pytest.skip("needs Xvfb")
    homes = {f"XDG_{kind}_HOME": str(tmp_path) for kind in ("CONFIG", "CACHE")}
    settings = os.environ | homes | {"PYTHONPATH": os.pathsep.join(map(str, HERE.parents[1:3]))}
    words = ["xvfb-run", "-a", sys.executable, HERE / "napari_checks.py"]
    done = subprocess.run(words, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "napari", None)
    with pytest.raises(InputError, match=r"\[napari\]"):
        importlib.import_module("restoration.napari_plugin.widget")


def test_importing_the_package_loads_neither_front_end():
    program = "import sys, restoration; sys.exit(any(name in str(sys.modules) for name in ('napari', 'http.server')))"
    subprocess.run([sys.executable, "-c", program], check=True)
