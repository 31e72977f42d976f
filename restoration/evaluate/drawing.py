"""Drawing the figure in a second process, which imports Matplotlib while the main one imports torch."""

import contextlib
import importlib
import multiprocessing
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def _draw(arguments: tuple[Any, ...], options: dict[str, Any]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A file's name may use letters that the font lacks.
        importlib.import_module("restoration.evaluate.plots").save_figure(*arguments, **options)


def _serve(connection: Any, parent_end: Any) -> None:
    """Draw the one figure that the parent asks for, and send back None or the exception."""
    parent_end.close()  # Closing this copy lets the process end when its parent does.
    with contextlib.suppress(EOFError, KeyboardInterrupt, BrokenPipeError):
        # Drawing a throwaway figure loads the fonts ahead of time.
        plots = importlib.import_module("restoration.evaluate.plots")
        _draw((Path(os.devnull), "png", "-", {}, [plots.Chart("-", {"": [0, 1]})]), {})
        request = connection.recv()
        try:
            connection.send(_draw(*request))  # type: ignore[func-returns-value]
        except Exception as error:
            connection.send(error)


class Drawer(contextlib.AbstractContextManager["Drawer"]):
    """Draws one figure: `start` takes the arguments of `plots.save_figure`, and `finish` waits for it."""

    def __init__(self, ahead: bool) -> None:
        self._process = None
        if ahead and sys.platform == "linux" and "torch" not in sys.modules:
            self._connection, child_end = multiprocessing.Pipe()
            self._process = multiprocessing.get_context("fork").Process(
                target=_serve, args=(child_end, self._connection)
            )
            self._process.start()
            child_end.close()

    def start(self, *arguments: Any, **options: Any) -> None:
        if self._process is None:
            _draw(arguments, options)
        else:
            self._connection.send((arguments, options))

    def finish(self) -> None:
        if self._process is not None and (error := self._connection.recv()) is not None:
            raise error

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()


_STARTED_AHEAD: list[Drawer] = []


@contextlib.contextmanager
def starting_ahead(wanted: bool) -> Iterator[None]:
    """Start the drawing process now, for the one figure that is drawn inside this block."""
    with Drawer(ahead=wanted) as drawer:
        _STARTED_AHEAD.append(drawer)
        try:
            yield
        finally:
            _STARTED_AHEAD.clear()


def take_drawer() -> Drawer:
    """Return the drawer that was started ahead, or else one that draws in this process."""
    return _STARTED_AHEAD.pop() if _STARTED_AHEAD else Drawer(ahead=False)
