"""Deblurring, denoising and inpainting, for photos and microscope stacks."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from restoration.api import deblur, denoise, inpaint, restore
    from restoration.errors import InputError, RestorationWarning
    from restoration.evaluate.metrics import isnr, psnr, ssim
    from restoration.jobs.files import restore_file
    from restoration.jobs.merged.files import merge_files
    from restoration.merging.interface import merge
    from restoration.model.autograd import TotalVariation
    from restoration.pipeline.reconstruction import reconstruct
    from restoration.psf.field import PsfField
    from restoration.result import Restoration

__all__ = [
    "InputError",
    "PsfField",
    "Restoration",
    "RestorationWarning",
    "TotalVariation",
    "deblur",
    "denoise",
    "inpaint",
    "isnr",
    "merge",
    "merge_files",
    "psnr",
    "reconstruct",
    "restore",
    "restore_file",
    "ssim",
]
_HOMES = {
    "api": ("deblur", "denoise", "inpaint", "restore"),
    "errors": ("InputError", "RestorationWarning"),
    "evaluate.metrics": ("isnr", "psnr", "ssim"),
    "model.autograd": ("TotalVariation",),
    "jobs.files": ("restore_file",),
    "jobs.merged.files": ("merge_files",),
    "merging.interface": ("merge",),
    "pipeline.reconstruction": ("reconstruct",),
    "psf.field": ("PsfField",),
    "result": ("Restoration",),
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that `osga --help` need not import torch."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"restoration.{module}"), name)
    raise AttributeError(f"module 'restoration' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
