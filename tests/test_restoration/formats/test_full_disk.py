"""A disk that fills, played by a limit on the size of files; and what killed jobs leave behind."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import UNCHANGED

from restoration.formats.picture import Picture
from restoration.formats.pixels.depth import Depth
from restoration.formats.psfs import write_psf
from restoration.formats.reading import read_picture
from restoration.formats.safety.atomic import Output, atomic, clear_leftovers
from restoration.formats.writing import write_csv, write_picture, write_stored

resource = pytest.importorskip("resource")
NOISE = np.random.default_rng(0).random((70, 90, 3), np.float32)
BYTES = (255 * NOISE).astype(np.uint8)


@contextlib.contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


class OnDisk:
    def __init__(self, pixels):
        self.shape, self.dtype, self._pixels = pixels.shape, pixels.dtype, pixels

    def __getitem__(self, key):
        return self._pixels[key]


def whole(dtype, **metadata):
    return lambda path: write_picture(path, NOISE, Picture(BYTES.astype(dtype), "YXS", **metadata))


def in_pieces(**metadata):
    return lambda path: write_stored(path, OnDisk(BYTES), Picture(BYTES, "YXS", **metadata), Depth.of(np.uint8))


WRITERS = {
    **{f"8.{suffix}": whole("u1") for suffix in ("png", "jpg", "bmp", "webp", "ppm", "tif", "npy", "fits", "zarr")},
    **{f"16.{suffix}": whole("u2") for suffix in ("png", "ppm", "ome.tif", "ome.zarr")},
    **{f"pieces.{suffix}": in_pieces() for suffix in ("tif", "ome.tif", "npy", "fits")},
    "imagej.tif": whole("u1", dialect="imagej"),
    "imagej-pieces.tif": in_pieces(dialect="imagej"),
    **{f"psf.{suffix}": lambda path: write_psf(path, Picture(NOISE[..., 0], "YX")) for suffix in ("txt", "csv", "png")},
    "table.csv": lambda path: write_csv(path, "abc", NOISE[0].tolist()),
}


def contents(path):
    return {str(file): file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", WRITERS)
def test_each_writer_at_every_limit_around_its_size(tmp_path, name):
    def save():
        with atomic(Output(tmp_path / name, may_replace=True)) as staged:
            WRITERS[name](staged)

    save()
    good = contents(tmp_path)
    size = max(map(len, good.values()))
    for limit in {0, 1, size // 2, size // 4096 * 4096, max(size - 4097, 0), size - 512, *range(size - 9, size)} - {
        size
    }:
        with pytest.raises(OSError, match=f"cannot write .*{name}: File too large"), room_for(limit):
            save()
        assert contents(tmp_path) == good and len(os.listdir(tmp_path)) == 1, limit
    with room_for(size):
        save()


@pytest.mark.parametrize(
    ("flags", "largest"),
    [
        ("-o b.jpg", "b.jpg"),
        ("-o b.jpg --figure f.jpg", "f.jpg"),
        ("-o b.jpg --figure f.pdf", "f.pdf"),
        ("-o b.npy --tile 40", "b.npy"),
        ("-o b.zarr --tile 90", "b.zarr/c/0/0/0"),
    ],
)
def test_the_command_exits_1_and_keeps_the_old_file(osga, flags, largest):
    Image.fromarray(BYTES).save("a.png")
    command = ("deblur", "a.png", *UNCHANGED, "--force", *flags.split())
    assert osga(*command)[0] == 0
    good = Path(largest).read_bytes()
    with room_for(len(good) - 3):
        status, _, errors = osga(*command)
    assert (status, errors.count("\n"), Path(largest).read_bytes()) == (1, 1, good) and "cannot write" in errors
    assert osga(*command)[0] == 0 and not [*Path().glob(".*"), *Path().glob("*.unfinished")]


def test_a_ledger_that_is_cut_fails_the_job_and_the_next_run_goes_on(osga):
    for name in "abc":
        np.save(name, np.eye(3, dtype="u1"))
    command = ("deblur", "a.npy", "b.npy", "c.npy", *UNCHANGED, "-o")
    assert osga(*command, "all")[0] == 0
    size = Path("all/.osga-folder.jsonl").stat().st_size
    for limit in range(150, size - 60, 211):
        with room_for(limit):
            assert osga(*command, limit)[0] == 1
        assert osga(*command, limit)[0] == 0 and len(list(Path(str(limit)).glob("*.npy"))) == 3


def test_images_wider_than_a_block_are_written_in_order(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (2, 3, 2100, 3), np.uint8)
    write_stored(tmp_path / "a.npy", OnDisk(pixels), Picture(pixels, "TYXS"), Depth.of(np.uint8))
    write_picture(tmp_path / "a.tif", pixels / 255, Picture(pixels, "TYXS"))
    assert np.array_equal(np.load(tmp_path / "a.npy"), pixels)
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), pixels)


def test_the_next_run_clears_a_killed_write_and_spares_a_live_one(osga):
    program = """
import os, pathlib
from restoration.formats.safety.atomic import atomic_file
with atomic_file(pathlib.Path("killed.png")):
    os._exit(1)
"""
    subprocess.run([sys.executable, "-c", program])
    Image.fromarray(BYTES).save("a.png")
    assert len(list(Path().glob(".writing-*"))) == 1
    with atomic(Path("live.png")) as live:
        live.write_bytes(Path("a.png").read_bytes())
        assert osga("deblur", "a.png", *UNCHANGED)[0] == 0
    assert not list(Path().glob(".*")) and np.array_equal(read_picture(Path("live.png")).pixels, BYTES)


@pytest.mark.parametrize("fault", ["full", "damaged"])
def test_kernels_run_without_their_cache(tmp_path, monkeypatch, fault):
    (tmp_path / "kernel.py").write_text(
        "from osga_torch.kernels.threads import parallel\n@parallel\ndef fill(part, out):\n    out[0] = 7\n"
    )

    def run():
        scope, out = {"__name__": __name__}, np.zeros(1)
        exec(compile((tmp_path / "kernel.py").read_text(), tmp_path / "kernel.py", "exec"), scope)
        scope["fill"](1, out)
        return out[0]

    if fault == "damaged":
        run()
        (index,) = tmp_path.rglob("*.nbi")
        index.write_bytes(index.read_bytes()[:40])
    with room_for(100) if fault == "full" else contextlib.nullcontext():
        assert run() == 7


def test_a_folder_that_a_killed_worker_never_locked_is_cleared_only_after_a_wait(tmp_path):
    (unlocked := tmp_path / ".writing-0").mkdir()
    clear_leftovers(tmp_path)
    assert unlocked.exists()
    clear_leftovers(tmp_path, waits=True)
    assert not unlocked.exists()
