import json
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import psutil
import pytest
import tifffile
import torch
import zarr
from scipy import ndimage
from skimage import data
from support import LOPSIDED, blocks, photographed

from restoration import deblur, psnr, restore, restore_file
from restoration.choose.plan import Action
from restoration.formats.reading import read_picture
from restoration.jobs.journal import Journal
from restoration.jobs.one import memory
from restoration.jobs.tiled import file as tiled_job
from restoration.provenance.record import Record
from restoration.psf.shapes import disk
from restoration.steps.frame import Reduced
from restoration.steps.halos import DarkHalos
from restoration.steps.still import Spared

TRUTH, Y = photographed((130, 150), sigma=0.02)
PIXELS = np.rint(65535 * Y.clip(0, 1)).astype(np.uint16)
TILED = ("deblur", "in.tif", "--psf", "disk:2", "--lam", "2e-3", "--tile", "24", "--max-iter", "60", "--quiet")


def test_a_dask_array_is_lazy_and_loses_nothing():
    reads = []
    lazy = da.from_array(Y, 50).map_blocks(lambda block: reads.append(1) or block, meta=Y[:0, :0])
    result = deblur(lazy, LOPSIDED)
    assert isinstance(result.image, da.Array) and not reads
    whole, tiled = deblur(Y, LOPSIDED), result.image.compute(scheduler="synchronous")
    assert result.lam.compute() == whole.lam
    assert psnr(tiled, TRUTH) > psnr(whole.image, TRUTH) - 0.05


def test_a_lazy_batch_with_colour_and_a_mask():
    batch, mask = np.stack([np.dstack([Y[:60, :70]] * 3)] * 2), np.eye(60, 70, dtype=bool)
    options = {"mask": mask, "solver": "admm", "max_iter": 150}
    tiled = deblur(da.from_array(batch, (2, 35, 35, 1)), LOPSIDED, 5e-3, **options).image.compute(
        scheduler="synchronous"
    )
    np.testing.assert_allclose(tiled, deblur(batch, LOPSIDED, 5e-3, **options).image, atol=0.01)


@pytest.mark.parametrize(
    ("pixels", "stored", "output"),
    [
        (PIXELS[:60, :70], {"bigtiff": True, "tile": (16, 16), "compression": "deflate"}, "out.zarr"),
        (np.dstack([PIXELS[:60, :70]] * 4), {"rowsperstrip": 7, "compression": "lzw"}, "out.tif"),
        (900 * blocks((45, 8, 44)).astype(np.float32), {"photometric": "minisblack"}, "out.npy"),
    ],
)
def test_tiles_show_no_seam(osga, pixels, stored, output):
    tifffile.imwrite("in.tif", pixels, **stored)
    volume = pixels.dtype == np.float32
    np.save("psf.npy", np.ones((2, 2, 2)) if volume else LOPSIDED)
    words = (
        "deblur",
        "in.tif",
        "--psf",
        "psf.npy",
        "--lam",
        5 if volume else 5e-3,
        "--solver",
        "admm",
        "--max-iter",
        150,
    )
    assert osga(*words, "-o", "whole.tif")[0] == osga(*words, "--tile", 32, "-o", output)[0] == 0
    tiled, whole = (read_picture(Path(name)).pixels.astype(float) for name in (output, "whole.tif"))
    assert np.abs(tiled - whole).max() < 0.01 * whole.max()
    assert sorted(map(str, Path().iterdir())) == sorted(["in.tif", "psf.npy", "whole.tif", output])


@pytest.mark.filterwarnings("ignore:this run is not divided into tiles")
def test_tiles_remove_dark_halos_as_the_whole_image_does(tmp_path):
    rng, lens = np.random.default_rng(0), disk(3.2) / disk(3.2).sum()
    scene = np.kron(rng.choice([0.15, 0.9], (3, 5)), np.ones((27, 27)))
    y = (ndimage.convolve(scene, lens) + rng.normal(0, 0.003, scene.shape)).astype(np.float32)
    with_halos = deblur(y, "disk:4", 2e-3, solver="admm", max_iter=100)  # A PSF that is too wide leaves halos.
    record = Record.from_json(with_halos.record)
    like = replace(record, plans=(record.plans[0].with_step(DarkHalos(4)),)).to_json()
    np.save(tmp_path / "in.npy", y)
    summary = restore_file(tmp_path / "in.npy", tmp_path / "out.npy", like=like, tile=48)
    whole = restore(y, like=like)
    # A tiled job solves by the plans that it reads back from its own record, and reports those.
    assert Record.from_json(summary["record"]).plans[0].steps == (DarkHalos(4),)
    assert np.abs(np.load(tmp_path / "out.npy") - whole.image).max() < 0.01
    assert (whole.image - with_halos.image).max() > 0.1


@pytest.mark.parametrize("radius", [4, 12, 20])
def test_the_step_against_halos_needs_only_its_context_wherever_a_window_starts(radius):
    rng, step = np.random.default_rng(radius), DarkHalos(radius)
    scene = np.kron(rng.uniform(0, 1, (4, 4)), np.ones((81, 81)))
    photo = torch.tensor(ndimage.uniform_filter(scene, radius))[None, None]
    window, core = (slice(0, 1), slice(7, 300), slice(13, 311)), slice(step.context, -step.context)

    def lifted(step, photo):
        return step.after(torch.zeros_like(photo), step.before(photo, None)[1], None)

    whole, part = lifted(step, photo)[:, *window], lifted(step.within(window), photo[:, *window])
    assert whole[..., core, core].max() > 0.05
    torch.testing.assert_close(part[..., core, core], whole[..., core, core])


def test_a_reduced_plans_components_get_their_window_at_the_reduced_size():
    plain = Record.from_json(deblur(Y, "disk:2", 0.01, max_iter=0).record).plans[0]
    component = plain.with_step(Spared([[0.0, 1.0]], cell=8))
    plan = replace(plain, action=Action.FUSE, steps=(Reduced(2),), components=(component,))
    part = plan.within((slice(0, 1), slice(32, 130), slice(64, 150)), (1, 130, 150))
    assert part.components[0].steps[-1].corner == [16, 32]


@pytest.mark.slow
def test_a_large_shaken_photo_comes_out_of_tiles_as_it_does_whole(tmp_path):
    scene = ndimage.zoom(data.coffee()[..., 1].astype(float), 2.5)
    noise = np.random.default_rng(0).normal(0, 1, scene.shape)
    y = (ndimage.uniform_filter1d(scene, 71) + noise).clip(0, 255).round().astype(np.uint8)
    np.save(tmp_path / "in.npy", y)
    summary = restore_file(tmp_path / "in.npy", tmp_path / "out.npy", tile=500)
    assert any(isinstance(step, Reduced) for step in Record.from_json(summary["record"]).plans[0].steps)
    whole = restore(y).image
    assert psnr(np.load(tmp_path / "out.npy") / 255, whole) > 45
    assert psnr(restore(da.from_array(y, 500)).image.compute(scheduler="synchronous"), whole) > 45


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_tiled_by_itself_when_memory_is_short(osga, monkeypatch, version):
    level = {"path": "full", "coordinateTransformations": [{"type": "scale", "scale": [1, 0.5, 0.5]}]}
    image = {"multiscales": [{"axes": [{"name": name} for name in "cyx"], "datasets": [level]}]}
    group = zarr.create_group("in.zarr", zarr_format=version, attributes=image if version == 2 else {"ome": image})
    group.create_array("full", data=np.stack([PIXELS, PIXELS // 2]))
    monkeypatch.setattr(memory, "available_memory", lambda: 1000)
    result = json.loads(osga("deblur", "in.zarr", "--psf", "disk:1", "--max-iter", 3, "--json")[1])
    out = read_picture(Path("in-restored.zarr"))
    assert result["objective"] is None and len(result["lam"]) == 2
    assert (out.axes, out.voxel, out.dtype) == ("CYX", {"Y": 0.5, "X": 0.5}, np.uint16)


@pytest.mark.parametrize("flags", [(), ("--lam", "2e-3")])
def test_tiles_restore_an_island_of_data_that_the_usual_crops_miss(osga, monkeypatch, flags):
    monkeypatch.setattr(
        "restoration.jobs.tiled.tiles.candidate_windows", lambda *_: [(slice(0, 1), *[slice(0, 9)] * 2)]
    )
    sea = np.full((96, 96), np.nan, np.float32)
    sea[48:, 48:] = Y[:48, :48]
    np.save("sea.npy", sea)
    np.save("psf.npy", LOPSIDED)
    assert osga("deblur", "sea.npy", "--psf", "psf.npy", "--tile", 48, "--max-iter", 40, *flags)[0] == 0
    assert psnr(np.load("sea-restored.npy")[48:, 48:], TRUTH[:48, :48]) > psnr(Y[:48, :48], TRUTH[:48, :48]) + 3


def test_masked_pixels_outside_the_region_keep_their_values_in_tiles(osga):
    y, mask = Y[:40, :40], np.eye(40, dtype=np.uint8)
    np.save("a.npy", y)
    np.save("mask.npy", mask)
    flags = "--psf disk:1 --mask mask.npy --region 0,0,9,9 --lam 0.01 --max-iter 2 --tile 20"
    assert osga("deblur", "a.npy", *flags.split())[0] == 0
    lazy = deblur(da.from_array(y, 20), "disk:1", 0.01, mask=mask, region=(0, 0, 9, 9), max_iter=2).image
    for image in (np.load("a-restored.npy"), lazy.compute(scheduler="synchronous")):
        assert np.array_equal(image[9:], y[9:])


@pytest.fixture
def undisturbed(osga):
    tifffile.imwrite("in.tif", PIXELS)
    assert osga(*TILED, "-o", "undisturbed.tif")[0] == 0
    return tifffile.imread("undisturbed.tif")


def test_an_interrupted_job_resumes_and_only_as_it_was(osga, undisturbed, monkeypatch):
    restore, calls = tiled_job._Tasks.restore, []

    def interrupted(self, item):
        calls.append(item[0])
        if len(calls) == 10:
            raise KeyboardInterrupt
        return restore(self, item)

    monkeypatch.setattr(tiled_job._Tasks, "restore", interrupted)
    assert osga(*TILED, "-o", "out.tif")[0] == 130 and not Path("out.tif").exists()
    with Path("out.tif.unfinished/finished.jsonl").open("a") as journal:
        journal.write('\n{"tile": 9, "n_i')
    status, _, error = osga(*TILED, "--lam", "1", "-o", "out.tif")
    assert status == 2 and "other settings or input (lam)" in error
    Path("in.tif").rename("kept.tif")
    tifffile.imwrite("in.tif", PIXELS[::-1])
    assert "(input)" in osga(*TILED, "-o", "out.tif")[2]
    Path("kept.tif").rename("in.tif")
    assert osga(*TILED, "-o", "out.tif")[0] == 0
    assert calls == [*range(10), *range(9, 42)] and np.array_equal(tifffile.imread("out.tif"), undisturbed)


@pytest.mark.skipif(sys.platform != "linux", reason="kills processes")
@pytest.mark.slow
def test_a_killed_worker_and_a_killed_client_change_nothing(osga, undisturbed):
    def client_part_way(output):
        words = [
            sys.executable,
            "-m",
            "restoration.cli",
            *TILED,
            "--scheduler",
            cluster.scheduler_address,
            "-o",
            output,
        ]
        process, journal = subprocess.Popen(words), Journal(Path(f"{output}.unfinished/finished.jsonl"))
        clients.append(process)
        deadline = time.monotonic() + 150
        while len(journal.read()) < 3:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.01)
        return process

    clients, loopback = (
        [],
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"},
    )
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        try:
            killed = client_part_way("client.tif")
            killed.kill()
            killed.wait()
            assert not Path("client.tif").exists()
            assert osga(*TILED, "--scheduler", cluster.scheduler_address, "-o", "client.tif")[0] == 0
            survivor = client_part_way("worker.tif")
            psutil.Process(cluster.workers[0].pid).kill()
            assert not Path("worker.tif").exists() and survivor.wait(150) == 0
        finally:
            for process in clients:
                process.kill()
    assert all(np.array_equal(tifffile.imread(name), undisturbed) for name in ("client.tif", "worker.tif"))
