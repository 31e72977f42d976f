"""Drawing the figure in a helper process, which imports Matplotlib while the main one imports torch."""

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
        warnings.filterwarnings("ignore", "Glyph")  # A file name in a script that the font lacks.
        importlib.import_module("restoration.evaluate.plots").save_figure(*arguments, **options)


def _serve(connection: Any, parent_end: Any) -> None:
    parent_end.close()  # So that the helper ends when its parent does.
    with contextlib.suppress(EOFError, KeyboardInterrupt, BrokenPipeError):
        # A first figure loads the fonts.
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
        self._helper = None
        if ahead and sys.platform == "linux" and "torch" not in sys.modules:
            self._connection, helper_end = multiprocessing.Pipe()
            self._helper = multiprocessing.get_context("fork").Process(
                target=_serve, args=(helper_end, self._connection)
            )
            self._helper.start()
            helper_end.close()

    def start(self, *arguments: Any, **options: Any) -> None:
        if self._helper is None:
            _draw(arguments, options)
        else:
            self._connection.send((arguments, options))

    def finish(self) -> None:
        if self._helper is not None and (error := self._connection.recv()) is not None:
            raise error

    def __exit__(self, *_: object) -> None:
        if self._helper is not None:
            self._helper.kill()
            self._helper.join()


_STARTED_AHEAD: list[Drawer] = []


@contextlib.contextmanager
def starting_ahead(wanted: bool) -> Iterator[None]:
    """Start the helper now, for the one figure that is drawn inside this block."""
    with Drawer(ahead=wanted) as drawer:
        _STARTED_AHEAD.append(drawer)
        try:
            yield
        finally:
            _STARTED_AHEAD.clear()


def take_drawer() -> Drawer:
    return _STARTED_AHEAD.pop() if _STARTED_AHEAD else Drawer(ahead=False)
