"""What a release stored opens in every later one. The fixtures are frozen: never make them again."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr

from osga_torch import OSGA
from restoration.formats.reading import read_picture

HERE = Path(__file__).parent
INPUTS_TIME = 1_700_000_000  # The later fixtures were made from inputs with this modification time.


def unpack_with_times(name):
    shutil.unpack_archive(HERE / name)
    for path in Path().iterdir():
        os.utime(path, (INPUTS_TIME, INPUTS_TIME))


@pytest.fixture
def unpack(osga, monkeypatch):
    """Unpacking changes a file's time, so the fixtures were made with this stamp in the place of the real one."""
    monkeypatch.setattr("restoration.jobs.job.stamp", lambda _: "fixed")
    return lambda name: shutil.unpack_archive(HERE / name)


@pytest.mark.filterwarnings("error:OSGA's lower model")
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_opens_and_goes_on(version):
    stored = torch.load(HERE / f"checkpoint-v{version}.pt", weights_only=True)
    x, matrix = stored["x"].requires_grad_(), torch.arange(240.0).square().sin().view(30, 8)
    optimizer = OSGA([x])
    optimizer.load_state_dict(stored["optimizer"])
    assert optimizer.lower_bound == stored["lower_bound"]

    def closure():
        loss = (matrix @ x - torch.arange(30.0).cos()).abs().sum()
        loss.backward()
        return loss

    assert [optimizer.step(closure) for _ in range(10)][-1] < stored["loss"]


def test_a_version_1_job_resumes(osga, unpack):
    unpack("job-v1.zip")
    stored = zarr.open("out.zarr.unfinished/tiles")[:8]
    assert osga("deblur", "in.npy", "--psf", "disk:1", "--tile", 8, "--max-iter", 5, "-o", "out.zarr")[0] == 0
    finished = zarr.open("out.zarr")[...]
    assert stored.all() and np.array_equal(finished[:8], stored) and finished.all()


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("photo", "photo.png --psf uniform:3 --gamma srgb --tile 32"),
        ("stack", "stack.npy --psf psf.npy --tile 16"),
        ("shaken", "shaken.png --tile 48"),
    ],
)
def test_a_version_2_job_resumes_and_ends_as_its_release_would_have(osga, unpack, name, flags):
    unpack("job-v2.zip")
    store = zarr.open(f"{name}.out.npy.unfinished/tiles")
    first_tile = tuple(map(slice, store.chunks))
    store[first_tile] = 7  # To see that finished tiles are not done again.
    assert osga("restore", *flags.split(), "-o", f"{name}.out.npy")[0] == 0
    expected = np.load(f"{name}-whole.npy").astype(float)
    expected[first_tile] = 7
    assert np.abs(np.load(f"{name}.out.npy") - expected).max() <= 0.01 * expected.max()


@pytest.mark.parametrize("name", json.loads(zipfile.Path(HERE / "job-v3.zip", "commands.json").read_text()))
@pytest.mark.filterwarnings("ignore::restoration.RestorationWarning")
def test_a_version_3_job_resumes_and_ends_as_its_release_would_have(osga, name):
    """Each job was stopped after one tile. Between them, their plans hold every step and a blend of two PSFs."""
    unpack_with_times("job-v3.zip")
    store = zarr.open(f"{name}.out.npy.unfinished/tiles")
    first_tile = tuple(map(slice, store.chunks))
    expected = np.load(f"{name}-finished.npy").astype(float)
    store[first_tile] = expected[first_tile] = 7  # To see that finished tiles are not done again.
    command = json.loads(Path("commands.json").read_text())[name]
    assert osga(*command.split(), "-o", f"{name}.out.npy")[0] == 0
    assert np.abs(np.load(f"{name}.out.npy") - expected).max() <= 0.01 * expected.max()


def test_a_version_1_series_ledger_goes_on_from_the_first_unsaved_series(osga):
    unpack_with_times("series-ledger-v1.zip")
    status, output, _ = osga("deblur", "a.ome.tif", "--psf", "disk:1", "--lam", 0.01, "--max-iter", 5, "--json")
    assert status == 0 and ["skipped" in json.loads(row) for row in output.splitlines()] == [True, True, False]


def test_a_version_1_psf_field_opens_with_every_node(osga):
    np.save("a.npy", np.eye(24))
    assert osga("deblur", "a.npy", "--psf", HERE / "field-v1.npz", "--max-iter", 1, "--save-psf", "used.npz")[0] == 0
    np.testing.assert_allclose(np.load("used.npz")["psfs"], np.load(HERE / "field-v1.npz")["psfs"], atol=1e-6)


@pytest.mark.parametrize(
    "command",
    [
        "deblur in --psf disk:1 --max-iter 5 -o out",
        "denoise in --lam 0.1 --max-iter 5 -o denoised",
        "deblur in --psf motion:auto --lam 0.1 --max-iter 5 -o motion",
    ],
)
def test_a_version_1_ledger_skips_its_own_work_and_no_other(osga, unpack, command):
    unpack("ledger-v1.zip")
    status, output, _ = osga(*command.split(), "--json")
    rows = [json.loads(line) for line in output.splitlines()]
    assert status == 0 and [(row["skipped"], row["n_iter"]) for row in rows] == [(True, 5)] * 2
    assert osga(*command.split(), "--max-iter", 6)[0] == 2


@pytest.mark.parametrize(
    ("output", "source"), json.loads(zipfile.Path(HERE / "record-v1.zip", "inputs.json").read_text()).items()
)
@pytest.mark.filterwarnings("ignore::restoration.RestorationWarning")
def test_a_version_1_record_is_found_described_and_repeated(osga, output, source):
    """There is an output in each format that has room for a record."""
    shutil.unpack_archive(HERE / "record-v1.zip")
    assert "were processed with osga-torch 0.1.0" in osga("methods", output)[1]
    status, printed, _ = osga("restore", source, "--like", output, "-o", f"again-{output}")
    assert status == 0 and printed.startswith("Repeated from the record.")
    stored, again = (np.asarray(read_picture(Path(name)).pixels, float) for name in (output, f"again-{output}"))
    assert np.linalg.norm(again - stored) < 0.005 * np.linalg.norm(stored)
