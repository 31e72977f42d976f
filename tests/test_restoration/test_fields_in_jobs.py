"""A PSF field works wherever a PSF does."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from PIL import Image
from scenes import BELL, beads, bell, photo
from support import varying

from restoration import PsfField, deblur, psnr, restore
from restoration.jobs.outputs.sheet import field_mosaic
from restoration.jobs.tiled import file as tiled
from restoration.psf.shapes import motion

TURNING = np.array([[motion(7, 50 * row + 25 * column) for column in range(4)] for row in range(3)])
SCENE = photo(112)
BLURRED = (varying(SCENE, TURNING, "reflect") + np.random.default_rng(0).normal(0, 0.004, SCENE.shape)).astype("f4")
QUICK = ("--lam", "3e-4", "--max-iter", "60", "--quiet")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"regularizer": "learned"},
        {"solver": "mfista", "lam": 3e-4, "max_iter": 60},
        pytest.param({"noise": "salt-pepper"}, marks=pytest.mark.slow),
        pytest.param({"noise": "poisson", "regularizer": "roughness"}, marks=pytest.mark.slow),
        pytest.param({"boundary": "reflect", "mask": np.eye(112, dtype=bool)}, marks=pytest.mark.slow),
        pytest.param({"solver": "drpd2", "lam": 3e-4, "max_iter": 300}, marks=pytest.mark.slow),
    ],
)
def test_the_field_beats_its_central_psf(options):
    result = deblur(BLURRED, PsfField(TURNING), **options)
    assert psnr(result.image, SCENE) > psnr(deblur(BLURRED, result.psf, **options).image, SCENE) + 3
    assert np.allclose(result.field.at(1, 1.5), result.psf) and result.field.psfs.shape[:2] == (3, 4)


@pytest.mark.parametrize("difference", [0, 1e-6])
def test_equal_psfs_leave_no_seams(difference):
    psfs = np.tile(TURNING[1, 1], (3, 4, 1, 1))
    y, psfs[0, 0, 4, 4] = varying(SCENE, psfs, "reflect"), psfs[0, 0, 4, 4] + difference
    one, field = (deblur(y, psf, 1e-3, max_iter=80).image for psf in (psfs[1, 1], PsfField(psfs)))
    assert psnr(field, SCENE) == pytest.approx(psnr(one, SCENE), abs=0.05)


@pytest.mark.slow
def test_a_stack_whose_psf_grows_with_depth():
    psfs = np.array([bell((width,) * 3, BELL.shape) for width in (0.8, 2.2)])[:, None, None]
    y = np.random.default_rng(0).poisson(varying(beads(), psfs, "reflect")).astype("f4")
    result = restore(y, PsfField(psfs))
    assert result.solver == "multiplicative"
    assert psnr(result.image, beads()) > psnr(restore(y, result.psf).image, beads()) + 3


def test_each_chunk_of_a_dask_array_sees_its_own_part():
    whole, lazy = (deblur(y, PsfField(TURNING), 3e-4, max_iter=60) for y in (BLURRED, da.from_array(BLURRED, 40)))
    assert psnr(lazy.image.compute(scheduler="synchronous"), whole.image) > 48


def test_the_command_reads_saves_draws_tiles_and_resumes(osga, monkeypatch):
    np.save("a.npy", BLURRED)
    np.savez("given.npz", psfs=TURNING)
    assert osga("deblur", "a.npy", "--psf", "given.npz", *QUICK, "--save-psf", "b.npz", "--figure", "f.png")[0] == 0
    saved = np.load("b.npz")
    assert saved["version"] == 1 and Image.open("f.png").width > 0
    assert np.allclose(varying(SCENE, saved["psfs"], "reflect"), varying(SCENE, TURNING, "reflect"), atol=1e-6)
    command, restore_tile = (
        ("deblur", "a.npy", "--psf", "b.npz", *QUICK, "--tile", 40, "-o", "c.npy"),
        tiled._Tasks.restore,
    )
    with monkeypatch.context() as patch:
        patch.setattr(tiled._Tasks, "restore", lambda self, item: restore_tile(self, item) if item[0] < 4 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            osga(*command)
    assert json.loads(Path("c.npy.unfinished/job.json").read_text())["settled"]["plans"][0]["psf"]["nodes"]
    assert osga(*command)[0] == 0 and psnr(np.load("c.npy"), np.load("a-restored.npy")) > 48
    assert ".npz" in osga("deblur", "a.npy", "--psf", "b.npz", "--save-psf", "b.txt", "--force")[2]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"psfs": TURNING, "version": 2}, "format version 2"),
        ({"psfs": TURNING[0]}, "rank 3"),
        ({"psfs": TURNING * np.nan}, "NaN"),
        ({"one": TURNING, "two": TURNING}, "named psfs"),
        ({"psfs": np.array([{}])}, "real numbers"),
    ],
)
def test_a_malformed_file_is_named(osga, arrays, cause):
    np.save("a.npy", BLURRED)
    np.savez("bad.npz", **arrays)
    status, _, message = osga("deblur", "a.npy", "--psf", "bad.npz")
    assert status == 2 and cause in message and "bad.npz" in message


def test_the_figure_lays_the_nodes_out_as_they_lie():
    assert np.allclose(field_mosaic(TURNING)[23:32, 12:21] ** 2, TURNING[2, 1] / TURNING[2, 1].max())
