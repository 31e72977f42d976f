"""Caches compiled Numba kernels on disk in such a way that a damaged or unwritable cache never fails a job."""

import contextlib
import pickle
from typing import Any

from numba.core.caching import FunctionCache

_DAMAGE = (OSError, EOFError, pickle.UnpicklingError)


class ForgivingCache(FunctionCache):
    """A cache that empties itself when it cannot be read or written, so that the kernel is compiled again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except _DAMAGE:
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except _DAMAGE:
            self._forget()  # The index is written first, and would name a file that holds older code, or none.

    def _forget(self) -> None:
        with contextlib.suppress(OSError):
            self.flush()


def cached(dispatcher: Any) -> Any:
    """Give a Numba function a `ForgivingCache`, and return it."""
    with contextlib.suppress(RuntimeError):  # If no folder is writable, every process compiles for itself.
        dispatcher._cache = ForgivingCache(dispatcher.py_func)
    return dispatcher
