"""Reading DeltaVision stacks, a relative of MRC with channels and time points, through the `mrc` package."""

from pathlib import Path

from restoration.errors import require
from restoration.formats.instruments.units import immersion_index, micrometres, usual_step
from restoration.formats.picture import MOST_SAMPLES, SETTINGS, Channel, Microscope, Picture, check_size, positive
from restoration.formats.pixels.axes import squeezed
from restoration.formats.pixels.lazy import Mapped

_HEADER_BYTES, _TITLES_START = 1024, 224
_DECONVOLUTION_TITLE = b"DECON"  # softWoRx adds a title such as "DECON3D: ..." for each step of processing.


def read(path: Path, series: int) -> Picture:
    """Return the stack, with the optics of the lens whose catalogue number the header gives."""
    with require("mrc", "formats").DVFile(path) as file:
        header, sizes, dtype, voxel, planes = file.hdr, file.sizes, file.dtype, file.voxel_size, file.ext_hdr
    check_size(shape := tuple(sizes.values()), MOST_SAMPLES)
    with path.open("rb") as file:
        titles = file.read(_HEADER_BYTES)[_TITLES_START:]
    lens = require("mrc.lenses", "formats").D.get(header.lens_num, {})
    wavelengths = header.wave1, header.wave2, header.wave3, header.wave4, header.wave5
    planes_per_time_point = header.nz * (1 if header.sequence_order == "CTZ" else header.nc)
    has_times = planes is not None and header.n_ints == 8 and header.ext_hdr_len >= 160 * header.n_sections
    times = [planes.frame(n * planes_per_time_point).timeStampSeconds for n in range(header.nt * has_times)]
    return squeezed(
        Mapped(path.resolve(), _HEADER_BYTES + header.ext_hdr_len, shape, dtype),
        list(sizes),
        is_deconvolved=_DECONVOLUTION_TITLE in titles.upper(),
        voxel={axis: micrometres(f"{getattr(voxel, axis.lower()):.7g}", "µm") for axis in "ZYX"},
        interval=usual_step(times),
        channels=[Channel(nanometres=positive(wavelength)) for wavelength in wavelengths[: header.nc]],
        microscope=Microscope(positive(lens.get("lensNA")), immersion_index(lens.get("immersion")), "widefield"),
        extras={SETTINGS: True},
    )
