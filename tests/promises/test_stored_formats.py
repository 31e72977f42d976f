"""What a release stored opens in every later one. The fixtures are frozen: never make them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr

from osga_torch import OSGA

HERE = Path(__file__).parent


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
