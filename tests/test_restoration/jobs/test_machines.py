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
from restoration.jobs.one import memory
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.workers import cluster
from restoration.psf.given import make_psf
from restoration.request import Request


@pytest.fixture
def two_cards(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(cluster, "_works", lambda _: True)


@pytest.mark.usefixtures("two_cards")
def test_workers_take_the_cards_in_turn_unless_one_is_broken(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", SimpleNamespace(get_worker=lambda: SimpleNamespace(name=3)))
    assert str(cluster.worker_device("auto")) == "cuda:1" and cluster.worker_device("auto", "numba").type == "cpu"
    monkeypatch.setattr(cluster, "_works", lambda _: False)
    with pytest.warns(RestorationWarning, match="cannot use it"):
        assert cluster.worker_device("auto").type == "cpu"


@pytest.mark.usefixtures("two_cards")
@pytest.mark.parametrize(("free", "fits"), [(10**7, False), (10**10, True)])
def test_tiling_goes_by_the_cards_memory(monkeypatch, free, fits):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free, free))
    layout, psf = Layout.of((1000, 1000), 2, None), make_psf("disk:2")
    assert memory.fits_in_memory(layout, Request(psf=psf), 1, "auto") == fits
    assert memory.fits_in_memory(
        layout, Request(psf=psf, backend="numba"), 1, "auto"
    )  # That backend leaves the card idle.


def test_a_card_out_of_memory_is_one_message(osga, monkeypatch):
    def fail(*_):
        raise torch.OutOfMemoryError

    np.save("a.npy", np.eye(8))
    monkeypatch.setattr("restoration.jobs.one.whole.restore_array", fail)
    assert osga("restore", "a.npy") == (1, "", "error: out of memory; try --tile 1024\n")


def test_help_in_a_code_page_with_no_lambda():
    words, environment = [sys.executable, "-m", "restoration.cli", "deblur", "--help"], {"PYTHONIOENCODING": "cp1252"}
    assert b"--lam" in subprocess.run(words, env=os.environ | environment, capture_output=True, check=True).stdout


def test_a_file_that_kills_its_worker_does_not_end_the_folder(osga, monkeypatch):
    def run(function, items):
        return ((item, cluster.WorkerDied("died") if item[0].path.stem == "a" else function(item)) for item in items)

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
