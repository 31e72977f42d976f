"""The `osga` command. Exit status: 0, 2 for bad input, 1 for any other failure."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from restoration.cli.arguments import parse
from restoration.errors import InputError, RestorationWarning, printable
from restoration.evaluate.drawing import Drawer


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {printable(str(message))}", file=sys.stderr)


def run(argv: Sequence[str]) -> int:
    try:
        arguments = parse(argv)
        draws = arguments.command != "reproduce" and bool(arguments.image or arguments.figure)
        with warnings.catch_warnings(), Drawer(ahead=draws) as drawer:
            warnings.simplefilter("default", RestorationWarning)
            warnings.showwarning = _show_warning
            # Importing torch makes a million objects and no garbage; collecting meanwhile costs a second.
            gc.disable()
            try:
                from restoration.cli.commands import dispatch
            finally:
                gc.freeze()
                gc.enable()
            return dispatch(arguments, drawer)
    except InputError as error:
        message, status = str(error), 2
    except KeyboardInterrupt:
        message, status = "interrupted", 1
    except MemoryError:
        message, status = "out of memory; try --tile 1024", 1
    except OSError as error:
        message, status = str(error), 1
    print(f"error: {printable(message)}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> NoReturn:
    status = run(sys.argv[1:] if argv is None else argv)
    if "distributed" in sys.modules or "coverage" in sys.modules:
        sys.exit(status)
    # Every file is closed by now, and unloading torch and Numba would take most of a second.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
