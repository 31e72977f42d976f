"""A `psf` argument of a job, which may name a file."""

import os
from pathlib import Path
from typing import Any

from restoration.errors import InputError
from restoration.formats.psfs import read_psf
from restoration.psf import is_spec
from restoration.psf.kernel import Psf, Unknown, make_psf, parse_psf


def psf_file(psf: Any) -> Path | None:
    """The file that it names, if it is not a spec or an array."""
    if isinstance(psf, os.PathLike):
        return Path(psf)
    names_file = isinstance(psf, str) and (os.path.exists(psf) or (":" not in psf and not is_spec(psf)))
    return Path(psf) if names_file else None


def load_psf(psf: Any) -> Psf | Unknown:
    if (path := psf_file(psf)) is None:
        return parse_psf(psf)
    if not path.exists():
        raise InputError(f"the PSF {str(psf)!r} is neither a file nor a spec such as gaussian:2 or motion:15,30")
    return make_psf(read_psf(path), f"the PSF in {path}")
