"""`osga restore`, on photos and on files from microscopes."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin
from scenes import BELL, ELBOW, beads, bell, counted, likeness, peak_psnr, photo, shot
from support import photographed

from restoration import deblur, psnr, restore
from restoration.choose.plan import Plan
from restoration.jobs.journal import Journal
from restoration.provenance.codec import decoded
from restoration.psf.optics import widefield

QUICK = ("--lam", "0.01", "--max-iter", "4")


def save_stack(name, pixels, axes="ZYX", depth=0.2):
    metadata = {"axes": axes, "spacing": depth, "unit": "um"}
    tifffile.imwrite(name, np.asarray(pixels, np.float32), imagej=True, resolution=(10, 10), metadata=metadata)


def test_a_photo_with_nothing_given_and_its_psf_read_back(osga):
    Image.fromarray(shot(photo(200), ELBOW)).save("a.png")
    status, output, _ = osga("restore", "a.png", "--save-psf", "psf.txt", "--figure", "figure.png", "--json")
    summary = json.loads(output)
    assert status == 0 and (summary["noise"], summary["regularizer"]) == ("gaussian", "learned")
    assert summary["objective"] is None and Image.open("figure.png").width > 600
    assert likeness(np.loadtxt("psf.txt"), ELBOW) > 0.95
    assert osga("restore", "a.png", "--psf", "psf.txt", "-o", "again.png")[0] == 0
    assert psnr(np.asarray(Image.open("again.png")), np.asarray(Image.open("a-restored.png"))) > 33


def test_a_file_in_linear_light_gets_no_curve(osga):
    notes = PngImagePlugin.PngInfo()
    notes.add(b"gAMA", (100_000).to_bytes(4, "big"))
    Image.fromarray(shot(photo(96, colour=True) ** 2.2, ELBOW, in_light=True)).save("a.png", pnginfo=notes)
    np.save("psf.npy", ELBOW)
    assert json.loads(osga("restore", "a.png", "--psf", "psf.npy", "--json")[1])["gamma"] is None
    assert Image.open("a-restored.png").info["gamma"] == 1


@pytest.mark.slow
def test_tiles_share_one_found_psf_and_a_resumed_job_keeps_it(osga, monkeypatch):
    Image.fromarray(y := shot(photo(256), ELBOW)).save("a.png")
    words, append = ("restore", "a.png", "--tile", "128"), Journal.append

    def append_and_stop(journal, entry):
        append(journal, entry)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", append_and_stop)
        assert osga(*words)[0] == 130
    record = json.loads(Path("a-restored.png.unfinished/job.json").read_text())
    psf = decoded(Plan, record["settled"]["plans"][0], record["settled"]["arrays"]).psf
    assert record["version"] == 4 and likeness(psf.weights[0], ELBOW) > 0.95
    assert psf.error > 0  # Or its tiles would get the stages for a given PSF.
    whole = restore(y).image
    monkeypatch.setattr("restoration.blind.planning.plan_blind_deblurring", None)
    assert osga(*words)[0] == 0 and psnr(np.asarray(Image.open("a-restored.png")), whole) > 42


@pytest.mark.slow
def test_a_stack_in_tiles_is_as_good():
    truth = beads(shape=(12, 48, 160))
    whole, tiled = restore(counted(truth), BELL), restore(da.from_array(counted(truth), (12, 48, 80)), BELL)
    assert peak_psnr(tiled.image.compute(scheduler="synchronous"), truth) > peak_psnr(whole.image, truth) - 0.3


@pytest.mark.slow
def test_tiles_lose_nothing_on_a_smooth_dull_picture():
    truth = (
        0.4 + 0.2 * bell((60, 90), (300, 300)) / bell((60, 90), (300, 300)).max() + 0.03 * photographed((300, 300))[0]
    )
    y = shot(truth, psf := bell((2, 2), (13, 13)), 0.01)
    whole, tiled = deblur(y, psf, 3e-3), deblur(da.from_array(y, 100), psf, 3e-3)
    assert psnr(tiled.image.compute(scheduler="synchronous"), truth) > psnr(whole.image, truth) - 0.05


def test_a_stacks_psf_comes_from_its_own_metadata(osga):
    y, voxel = counted(beads())[:6, :20, :20], (0.3, 0.2, 0.2)
    sizes = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", voxel, strict=True)}
    metadata = {"axes": "CZYX", "Channel": {"EmissionWavelength": [460, 610]}, **sizes}
    tifffile.imwrite("a.ome.tif", np.stack([y, y]), metadata=metadata)
    status, said, _ = osga("restore", "a.ome.tif", "-o", "estimated.tif", *QUICK)
    assert status == 0 and "lacks the objective's NA, so the PSF is estimated" in said
    objective = (
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.1" Immersion="Water"/></Instrument>'
    )
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace("<Image ", f"{objective}<Image "))
    assert osga("restore", "a.ome.tif", "--save-psf", "psf.tif", "--figure", "figure.png", *QUICK)[0] == 0
    for saved, length in zip(tifffile.imread("psf.tif"), (460, 610), strict=True):
        expected = widefield(1.1, length, 1.333).weights(voxel)
        assert saved.max() == pytest.approx(expected.max() / expected.sum(), rel=1e-2)


def test_one_psf_a_channel_from_one_file_or_several(osga):
    psfs = [bell((sigma,) * 3, (7, 9, 9)) for sigma in (1, 1.6)]
    channels = [counted(beads()[:8, :24, :24], psf) for psf in psfs]
    save_stack("a.tif", np.stack(channels, 1), "ZCYX")
    save_stack("both.tif", np.stack(psfs, 1), "ZCYX")
    for number, psf in enumerate(psfs):
        save_stack(f"{number}.tif", psf)
    alone = [deblur(y, psf, 0.01, spacing=(2, 1, 1), max_iter=4).image for y, psf in zip(channels, psfs, strict=True)]
    for given in (("--psf", "both.tif"), ("--psf", "0.tif", "--psf", "1.tif")):
        assert osga("deblur", "a.tif", *given, *QUICK, "--force")[0] == 0
        np.testing.assert_allclose(tifffile.imread("a-restored.tif"), np.stack(alone, 1), atol=0.05)


def test_a_psf_at_another_voxel_size_is_resampled(osga):
    save_stack("a.tif", counted(beads())[:8, :24, :24])
    save_stack("psf.tif", bell((3, 1.5, 1.5), (17, 11, 11)), depth=0.1)
    status, _, warning = osga("deblur", "a.tif", "--psf", "psf.tif", "--save-psf", "used.npy", *QUICK)
    assert status == 0 and "resampled" in warning
    np.testing.assert_allclose(np.load("used.npy"), BELL, atol=0.03 * BELL.max())


def test_peaks_past_the_types_range_are_kept_or_named(osga):
    tifffile.imwrite("a.tif", (y := counted(beads(1250))).astype(np.uint8))
    np.save("psf.npy", BELL)
    stated = "deblur", "a.tif", "--psf", "psf.npy", "--noise", "poisson"
    assert y.max() < 255 and "are cut off" in osga(*stated, "--dtype", "uint8", "-o", "cut.tif")[2]
    assert "saved as float32" in osga(*stated, "-o", "kept.tif")[2] and tifffile.imread("kept.tif").max() > 500
    assert "float32" in osga("restore", "a.tif", "--psf", "psf.npy")[2]
    assert tifffile.imread("a-restored.tif").max() == pytest.approx(1250, rel=0.2)
