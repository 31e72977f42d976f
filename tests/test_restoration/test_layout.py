"""Imports point one way, and the map in the docs is the map of the folders."""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "restoration"
# Each may import only those before it.
ORDER = (
    "errors options progress result formats arrays kernels psf learned model solvers steps request choose pipeline"
    " training evaluate jobs api transforms paper view napari_plugin cli"
)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("restoration"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_one_way():
    rank = ORDER.split().index
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert [name for name in imports(path) if rank(name) > rank(home)] == [], path


def test_the_top_has_few_modules_and_the_map_names_every_part():
    mapped = set(re.findall(r"\w+", (ROOT / "docs" / "architecture.md").read_text().split("```")[1]))
    assert len(list(PACKAGE.glob("*.py"))) <= 10 and set(ORDER.split()) <= mapped


def test_formats_need_no_torch():
    program = "import sys, restoration.formats.psfs, restoration.formats.writing; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
