"""The `osga` command. It exits with 0 on success, 2 for bad input, 130 after Ctrl-C, and 1 for any other failure."""

import atexit
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from restoration import progress
from restoration.cli.arguments import parse
from restoration.errors import InputError, RestorationWarning, describe, is_out_of_memory, printable
from restoration.evaluate.drawing import starting_ahead
from restoration.formats.safety.isolation import start_decoder


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {printable(str(message))}", file=sys.stderr)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Keep the garbage collector off torch's import, which makes a million lasting objects. That saves a second."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def run(argv: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # On Windows, redirected output may have no λ.
    try:
        arguments = parse(argv)
        draws = "inputs" in arguments and bool(arguments.image or arguments.figure)
        # Ctrl-C is the normal way to end the page, so there it is no failure.
        interruptible = contextlib.nullcontext() if arguments.command == "view" else progress.ending_on_ctrl_c()
        with interruptible, warnings.catch_warnings(), starting_ahead(draws):
            warnings.simplefilter("default", RestorationWarning)
            warnings.showwarning = _show_warning
            start_decoder()
            with _without_collecting():
                from restoration.cli.commands import dispatch
            return dispatch(arguments)
    except InputError as error:
        message, status = str(error), 2
    except KeyboardInterrupt:
        message, status = "interrupted", 130
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        message, status = describe(error), 1
    except OSError as error:
        message, status = str(error), 1
    print(f"error: {printable(message)}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> NoReturn:
    """Run the command and raise SystemExit, which a caller may catch."""
    if "torch" not in sys.modules and sys.platform == "linux":
        # Without huge pages, the first touch of a new 12-megapixel tensor costs ten times a pass over it.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    sys.exit(run(sys.argv[1:] if argv is None else argv))
