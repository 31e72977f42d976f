"""Collecting the warnings of each of the server's threads apart, so that a tab shows only those about its photo.

`warnings.catch_warnings` cannot do this, because its record is shared by all threads.
"""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from restoration.errors import RestorationWarning

_NOTES: ContextVar[list[str]] = ContextVar("notes")


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[None]:
    """While the server runs, hand each `RestorationWarning` to the `collected_notes` block of its thread, if any."""

    def keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if category is RestorationWarning:
            _NOTES.get([]).append(str(message))

    with warnings.catch_warnings(action="always", category=RestorationWarning):
        warnings.showwarning = keep
        yield


@contextlib.contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Yield a list that receives the text of this thread's warnings."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)
