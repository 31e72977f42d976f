"""Temporary folders that last as long as something needs their files."""

import re
import shutil
import tempfile
import weakref
from pathlib import Path

from restoration.errors import printable


class Scratch:
    """A new subfolder of the server's private folder, which is deleted once nothing refers to this object.

    So an export can go on reading a result that the user has just replaced, and no owner has to wait for it.
    """

    def __init__(self, private_folder: Path) -> None:
        self.path = Path(tempfile.mkdtemp(dir=private_folder))
        self.delete = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def readable(message: str, private_folder: Path) -> str:
    """Return the message as printable text, without the names of temporary folders, which mean nothing to the user."""
    return printable(re.sub(re.escape(str(private_folder)) + r"[/\\]\w+[/\\]", "", message))
