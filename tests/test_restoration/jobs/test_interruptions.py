"""Jobs that are killed, or stopped by Ctrl-C, and run again."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from support import UNCHANGED

from restoration.jobs.many import series
from restoration.jobs.one import whole


def test_ctrl_c_ends_a_folder_even_if_python_drops_the_exception(osga, monkeypatch):
    class Finalizer:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    solve = whole.solve_whole
    monkeypatch.setattr(whole, "solve_whole", lambda *arguments: [Finalizer() is None, solve(*arguments)][1])
    for name in "abc":
        np.save(name, np.eye(8))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert osga("deblur", "a.npy", "b.npy", "c.npy", *UNCHANGED, "-o", "out") == (130, "", "error: interrupted\n")
    finally:
        signal.signal(signal.SIGINT, before)
    assert not Path("out/b.npy").exists()


@pytest.mark.parametrize("is_written", [False, True])
def test_a_file_of_several_series_goes_on(osga, monkeypatch, is_written):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for number in range(3):
            file.write(np.full((9, 9 + number), number, np.uint8))
    restore_one = series.restore_one

    def stopped_in_the_second(job, *rest):
        summary = restore_one(job, *rest) if job.series == 0 or is_written else None
        if job.series == 1:
            raise KeyboardInterrupt
        return summary

    with monkeypatch.context() as patch:
        patch.setattr(series, "restore_one", stopped_in_the_second)
        assert osga("deblur", "a.ome.tif", *UNCHANGED)[0] == 130
    status, output, _ = osga("deblur", "a.ome.tif", *UNCHANGED, "--json")
    assert status == 0 and ["skipped" in json.loads(row) for row in output.splitlines()] == [True, is_written, False]
    assert len(os.listdir()) == 4 and osga("deblur", "a.ome.tif", *UNCHANGED)[0] == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="signals a process group")
@pytest.mark.parametrize(
    ("words", "journal", "lines"),
    [
        ("in -o out", "out/.osga-folder.jsonl", 0),
        ("in -o out", "out/.osga-folder.jsonl", 3),
        ("in/0.npy --tile 40 -o out.npy", "out.npy.unfinished/finished.jsonl", 2),
    ],
)
def test_ctrl_c_with_workers_is_one_line_and_the_job_resumes(osga, words, journal, lines):
    Path("in").mkdir()
    for number in range(12):
        np.save(f"in/{number}.npy", np.random.default_rng(number).random((160, 160), np.float32))
    command = ["deblur", *words.split(), "--psf", "disk:2", "--lam", "0.01", "--max-iter", "300", "--quiet"]
    job = subprocess.Popen(
        [sys.executable, "-m", "restoration.cli", *command, "--workers", "2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A shell's background job ignores it.
    )

    def is_due():
        if not lines:  # While the workers start.
            return sum("jobs.one.file" in str(one.info["cmdline"]) for one in children()) == 2
        return Path(journal).exists() and Path(journal).read_text().count("\n") >= lines

    def children():
        return [one for one in psutil.process_iter(["ppid", "cmdline"]) if one.info["ppid"] == job.pid]

    while not is_due() and job.poll() is None:
        time.sleep(0.02)
    os.killpg(job.pid, signal.SIGINT)
    # The pipe closes only when every worker has ended.
    assert (job.communicate(timeout=200)[1], job.returncode) == ("error: interrupted\n", 130)
    assert not list(Path().rglob(".writing-*"))
    assert osga(*command)[0] == 0
