"""Worker processes: those that decode, local ones that restore, and those of a Dask cluster."""

import functools
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import dask
import distributed
import numpy as np
import psutil
import pytest
from support import UNCHANGED

from restoration import InputError, RestorationWarning
from restoration.errors import warn
from restoration.formats import reading
from restoration.formats.safety.isolation import isolated
from restoration.jobs.workers import remote
from restoration.jobs.workers.cluster import WorkerDied, task_runner


def test_one_decoder_serves_many_reads_in_the_callers_folder(tmp_path, monkeypatch):
    first = isolated(os.getpid)
    monkeypatch.chdir(tmp_path)
    assert isolated(os.getpid) == first != os.getpid() and Path(isolated(os.getcwd)).samefile(tmp_path)
    assert isolated(functools.partial(np.ones, (3, 4))).flags.writeable
    with pytest.warns(RestorationWarning, match="from the decoder"):
        isolated(functools.partial(warn, "from the decoder"))
    with pytest.raises(FileNotFoundError):
        isolated(functools.partial(open, "missing"))


def test_a_file_that_crashes_its_decoder_fails_alone(osga, monkeypatch):
    def crashing_on_a(task):
        return isolated(functools.partial(os._exit, 3) if "a.npy" in repr(task) else task)

    for name in "ab":
        np.save(name, np.eye(8))
    monkeypatch.setattr(reading, "isolated", crashing_on_a)
    status, _, errors = osga("deblur", "a.npy", "b.npy", *UNCHANGED, "-o", "out")
    assert status == 2 and "a.npy: its decoder crashed" in errors and Path("out/b.npy").exists()


def test_a_decoder_that_died_while_idle_blames_no_file():
    psutil.Process(isolated(os.getpid)).kill()
    assert isolated(functools.partial(abs, -1)) == 1


def test_a_decoder_that_only_prints_that_a_file_is_truncated_fails_it():
    with pytest.raises(InputError, match="truncated"):
        isolated(functools.partial(os.write, 2, b"a.dng: Unexpected end of file"))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_daemon_gets_a_decoder_of_its_own():
    ours = isolated(os.getpid)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(isolated, [os.getpid]) != ours
    assert isolated(os.getpid) == ours


def test_a_busy_worker_ends_with_its_parent():
    program = """
import functools, os, threading, time
from restoration.formats.safety.isolation import isolated
print(isolated(os.getpid), flush=True)
threading.Timer(0.1, os._exit, [0]).start()
isolated(functools.partial(time.sleep, 1000))
"""
    worker = int(subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, check=True).stdout)
    for _ in range(3000):
        try:
            if psutil.Process(worker).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.01)
    pytest.fail("the worker is still running")


@pytest.mark.slow
def test_local_workers_open_no_socket_and_a_fatal_task_fails_alone():
    with task_runner(1, None) as run:
        results = dict(run(lambda item: os._exit(1) if item == 2 else item, range(5)))
        assert isinstance(results.pop(2), WorkerDied) and results == {0: 0, 1: 1, 3: 3, 4: 4}
        ((_, worker),) = run(lambda _: os.getpid(), [0])
        assert psutil.Process(worker).net_connections("all") == []
        assert [one for one in psutil.Process().net_connections() if one.status == psutil.CONN_LISTEN] == []
    assert not psutil.pid_exists(worker)


def cut_off_by_item_2(item):
    """To the scheduler, a worker whose connection breaks has died, along with all the tasks that wait on it."""
    worker = distributed.get_worker()
    time.sleep(0.2)
    if item == 2:
        worker.loop.add_callback(worker.batched_stream.comm.abort)
        time.sleep(1)
    return item


@pytest.fixture
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=3, threads_per_worker=1, processes=False, protocol="tcp", **loopback
        ) as made,
    ):
        yield made


@pytest.mark.slow
def test_on_a_cluster_a_fatal_task_fails_alone(cluster):
    with task_runner(None, cluster.scheduler_address) as run:
        results = dict(run(cut_off_by_item_2, range(9)))
    assert isinstance(results.pop(2), WorkerDied) and results == {item: item for item in range(9) if item != 2}


@pytest.mark.slow
def test_a_job_does_not_wait_for_ever_on_a_cluster_without_workers(cluster, monkeypatch):
    monkeypatch.setattr(remote, "_MOST_SECONDS_WITHOUT_WORKERS", 1)
    cluster.scale(0)
    while cluster.scheduler.workers:
        time.sleep(0.01)
    with task_runner(None, cluster.scheduler_address) as run, pytest.raises(OSError, match="has had no worker"):
        list(run(abs, [1]))
