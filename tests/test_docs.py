"""Every example in the README, the manual and the gallery runs, and the reference covers the public interface."""

import dataclasses
import inspect
import re
import runpy
from pathlib import Path

import pytest

import osga_torch
import restoration

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    f"{page.name}:{number}": code
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), 1)
}
PUBLIC = [(package, name) for package in (restoration, osga_torch) for name in package.__all__]
PRIVATE_FIELDS = {"advice", "findings", "fit", "account"}


@pytest.mark.filterwarnings("error:OSGA's lower model")
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(EXAMPLES[name], {})


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("[0-9]*.py")), ids=lambda script: script.stem)
def test_a_script_of_the_gallery_saves_the_picture_that_the_manual_shows(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script))
    assert [path.name for path in tmp_path.iterdir()] == [f"{script.stem.partition('_')[2]}.jpg"]


def test_the_reference_has_an_entry_for_each_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("reference*.md"))
    assert [name for package, name in PUBLIC if f"::: {package.__name__}.{name}\n" not in pages] == []


def test_a_docstring_that_lists_arguments_or_fields_lists_them_all():
    missing = []
    for package, name in PUBLIC:
        text = inspect.getdoc(public := getattr(package, name))
        if "Args:" in text or "Attributes:" in text:
            names = set(inspect.signature(public).parameters)
            names -= PRIVATE_FIELDS if dataclasses.is_dataclass(public) else set()
            missing += [(name, one) for one in names - set(re.findall(r"^    \**(\w+):", text, re.MULTILINE))]
    assert missing == []
