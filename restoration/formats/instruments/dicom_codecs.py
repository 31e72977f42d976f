"""A decoding plugin for pydicom that uses imagecodecs, because the usual one for lossless JPEG is under the GPL."""

import contextlib
from typing import Any

import imagecodecs
import numpy as np

_JPEG_FAMILY = "1.2.840.10008.1.2.4."
# The keys are the last part of the transfer syntax: 12-bit and lossless JPEG, JPEG-LS, JPEG 2000 and HTJ2K.
_CODECS = {
    **dict.fromkeys(("51", "57", "70"), "jpeg"),
    **dict.fromkeys(("80", "81"), "jpegls"),
    **dict.fromkeys(("90", "91", "201", "202", "203"), "jpeg2k"),
}


def is_available(syntax: str) -> bool:
    """Return whether this plugin decodes the transfer syntax. pydicom calls this function by its name."""
    return syntax.removeprefix(_JPEG_FAMILY) in _CODECS


def offer(pydicom: Any, syntax: str) -> None:
    """Register the plugin with pydicom's decoder for the transfer syntax, if it can serve."""
    if is_available(syntax):
        with contextlib.suppress(ValueError):  # The plugin is registered already.
            pydicom.pixels.get_decoder(syntax).add_plugin("osga-imagecodecs", (__name__, "decode"))


def decode(frame: bytes, runner: Any) -> bytes:
    """Return the decoded bytes of one frame, and tell pydicom's `runner` how they are laid out."""
    codec = _CODECS[runner.transfer_syntax.removeprefix(_JPEG_FAMILY)]
    # pydicom converts YCbCr itself, so a JPEG's samples must come as they are stored.
    as_stored = (
        {"colorspace": "RGB", "outcolorspace": "RGB"} if codec == "jpeg" and runner.samples_per_pixel > 1 else {}
    )
    pixels = np.asarray(getattr(imagecodecs, f"{codec}_decode")(frame, **as_stored))
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * pixels.itemsize)
    return pixels.tobytes()
