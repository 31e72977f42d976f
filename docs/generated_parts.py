"""A MkDocs hook that fills in the parts of the manual whose text stands elsewhere in the repository.

A page asks for one with a comment on a line of its own, such as `<!-- generated: gallery -->`.
"""

import argparse
import ast
import re
import textwrap
from pathlib import Path
from typing import Any

from restoration.cli.arguments import build_parser

_ROOT = Path(__file__).parents[1]


def _example(script: Path) -> str:
    """Return the gallery's section for a script NUMBER_NAME.py: its docstring, the picture NAME.jpg, and its code."""
    source = script.read_text(encoding="utf-8")
    module = ast.parse(source)
    title, _, text = (ast.get_docstring(module) or "").partition("\n\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    picture = f"![{title}](images/{script.stem.partition('_')[2]}.jpg)"
    listing = textwrap.indent(f"```python\n{code}\n```", "    ")
    return "\n\n".join([f"## {title.removesuffix('.')}", text, picture, f'??? example "{script.name}"', listing])


def _gallery() -> str:
    return "\n\n".join(map(_example, sorted((_ROOT / "examples").glob("[0-9]*.py"))))


def _commands() -> str:
    """Return a section for each command, with the text of its --help."""
    (commands,) = (one.choices for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction))
    sections = []
    for command in commands.values():
        command.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=90)
        command.color = False
        sections.append(f"### {command.prog}\n\n```text\n{command.format_help()}```")
    return "\n\n".join(sections)


def _changelog() -> str:
    return (_ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")


_PARTS = {"gallery": _gallery, "commands": _commands, "changelog": _changelog}


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Return a page's text with each of its requests replaced by the part that it names."""
    return re.sub(r"^<!-- generated: (\w+) -->$", lambda found: _PARTS[found[1]](), markdown, flags=re.MULTILINE)
