"""The pictures of an entry that the page can ask for, by the name of their layer."""

from restoration.errors import InputError
from restoration.view.choices import Box
from restoration.view.display import Encoded, Part, displayed, thumbnail
from restoration.view.entry import Entry

_SCREEN_PIXELS = 2000**2


def picture_of(entry: Entry, layer: str, box: Box) -> Encoded:
    """Return "before" or "after" within `box`; or the "thumbnail", the "preview", the "blur" or the "confidence"."""
    original, preview, outcome = entry.reference.path, entry.run.preview, entry.run.outcome
    if layer == "thumbnail":
        return thumbnail(original)
    if layer == "before":
        return Part.of(displayed(original), box, _SCREEN_PIXELS).encoded()
    if layer == "preview" and preview is not None:
        return preview
    if layer == "after" and outcome is not None:
        return Part.of(displayed(original, outcome.file), box, _SCREEN_PIXELS).encoded()
    if outcome is not None and layer in outcome.figures:
        return outcome.figures[layer]
    raise InputError(f"{entry.name} has no picture of the layer {layer!r} now")
