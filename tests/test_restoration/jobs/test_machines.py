"""Cards that are small or broken, terminals with no λ, workers that die, and the first run's compiling."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch

from restoration import RestorationWarning
from restoration.arrays.layout import Layout
from restoration.jobs.one import memory, memory_limits
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.workers import cluster, devices
from restoration.options import AUTOMATIC
from restoration.psf.given import make_psf
from restoration.request import Request


@pytest.fixture
def two_cards(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(devices, "_works", lambda _: True)


@pytest.mark.usefixtures("two_cards")
def test_workers_take_the_cards_in_turn_unless_one_is_broken(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", SimpleNamespace(get_worker=lambda: SimpleNamespace(name=3)))
    assert str(devices.worker_device("auto")) == "cuda:1" and devices.worker_device("auto", "numba").type == "cpu"
    monkeypatch.setattr(devices, "_works", lambda _: False)
    with pytest.warns(RestorationWarning, match="cannot use it"):
        assert devices.worker_device("auto").type == "cpu"


@pytest.mark.usefixtures("two_cards")
@pytest.mark.parametrize(("free", "cached", "fits"), [(10**7, 0, False), (10**10, 0, True), (10**7, 10**10, True)])
def test_tiling_goes_by_the_cards_memory(monkeypatch, free, cached, fits):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 10**9 + cached)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 10**9)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free, free))
    layout, psf = Layout.of((1000, 1000), 2, None), make_psf("disk:2")
    assert memory.fits_in_memory(layout, Request(psf=psf), 1, "auto") == fits
    assert memory.fits_in_memory(
        layout, Request(psf=psf, backend="numba"), 1, "auto"
    )  # That backend leaves the card idle.


def test_a_stack_whose_solver_is_open_is_budgeted_for_admm(monkeypatch):
    layout, request = Layout.of((64, 512, 512), 3, None), Request(psf=make_psf(np.ones((3, 3, 3))), **AUTOMATIC)
    for copies, fits in ((50, False), (70, True)):
        monkeypatch.setattr(memory, "available_memory", lambda copies=copies: copies * 4 * 64 * 512 * 512)
        assert memory.fits_in_memory(layout, request, 2, "cpu") == fits


MIB = 2**20
VERSION_1 = {"memory.limit_in_bytes": 90 * MIB, "memory.usage_in_bytes": 50 * MIB}
VERSION_2 = {"memory.max": 90 * MIB, "memory.current": 50 * MIB, "memory.stat": f"inactive_file {20 * MIB}"}


@pytest.mark.parametrize(
    ("own", "limited", "files"),
    [
        ("0::/", "", VERSION_2),
        ("0::/user.slice/run.scope", "user.slice", VERSION_2 | {"memory.max": "max", "memory.high": 90 * MIB}),
        ("4:memory:/slurm/job/step", "memory/slurm/job", VERSION_1 | {"memory.stat": f"total_active_file {20 * MIB}"}),
    ],
)
def test_a_limit_on_any_enclosing_control_group_counts(tmp_path, monkeypatch, own, limited, files):
    (tmp_path / limited).mkdir(parents=True, exist_ok=True)
    for name, value in files.items():
        (tmp_path / limited / name).write_text(f"{value}\n")
    (tmp_path / "own").write_text(f"2:cpu,cpuacct:/\n{own}\n")
    monkeypatch.setattr(memory_limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory_limits, "_CGROUP_ROOT", tmp_path)
    assert memory_limits.available_memory() == 60 * MIB


@pytest.mark.parametrize("limits", [{"SLURM_MEM_PER_NODE": "4"}, {"SLURM_MEM_PER_CPU": "2", "SLURM_CPUS_ON_NODE": "2"}])
def test_a_slurm_allocation_counts(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setenv(name, value)
    assert memory_limits.available_memory() < 4 * MIB


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 4 bytes."),
        RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)"),
    ],
)
def test_running_out_of_memory_is_one_message_on_every_platform(osga, monkeypatch, error):
    def fail(*_):
        raise error

    np.save("a.npy", np.eye(8))
    monkeypatch.setattr("restoration.jobs.one.whole.restore_array", fail)
    assert osga("restore", "a.npy") == (1, "", "error: out of memory; try --tile 1024\n")


def test_help_in_a_code_page_with_no_lambda():
    words, environment = [sys.executable, "-m", "restoration.cli", "deblur", "--help"], {"PYTHONIOENCODING": "cp1252"}
    assert b"--lam" in subprocess.run(words, env=os.environ | environment, capture_output=True, check=True).stdout


def test_a_file_that_kills_its_worker_does_not_end_the_folder(osga, monkeypatch):
    def run(function, items):
        return ((item, cluster.WorkerDied("died") if item.path.stem == "a" else function(item)) for item in items)

    for name in "ab":
        np.save(f"{name}.npy", np.eye(8))
    monkeypatch.setattr(cluster, "run_here", run)
    assert osga("deblur", "a.npy", "b.npy", "--psf", "disk:1", "--max-iter", 1, "-o", "out")[0] == 1
    assert Path("out/b.npy").exists() and "died" in Path("out/summary.csv").read_text()


def test_compiling_is_reported_apart():
    kernel = numba.njit(lambda: 1)
    with stopwatch() as first:
        kernel()
    with stopwatch() as second:
        kernel()
    assert (list(first), list(second)) == (["seconds", "compile_seconds"], ["seconds"])
