"""Numba's cache of compiled kernels, as a convenience that can never fail a job."""

import contextlib
import pickle
from typing import Any

from numba.core.caching import FunctionCache

_DAMAGE = (OSError, EOFError, pickle.UnpicklingError)


class ForgivingCache(FunctionCache):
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
    with contextlib.suppress(RuntimeError):  # No folder is writable: compile in every process.
        dispatcher._cache = ForgivingCache(dispatcher.py_func)
    return dispatcher
