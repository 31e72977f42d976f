"""A folder's count, its summary table and its skipping are true."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from support import UNCHANGED, ome_set

from restoration.jobs import fingerprints
from restoration.jobs.many.ledger import Ledger

PROMISES = Path(__file__).parents[2] / "promises"


def frame(name, seed=0):
    Path(name).parent.mkdir(exist_ok=True)
    np.save(name, np.random.default_rng(seed).integers(0, 255, (10, 12), np.uint8))


def table(name="out/summary.csv"):
    return list(csv.DictReader(Path(name).read_text("utf-8").splitlines()))


def outcomes():
    return [(Path(row["input"]).as_posix(), row["outcome"]) for row in table()]


def rewrite_unseen(name, seed):
    """Give the file other pixels, but the same size and modification time."""
    before = os.stat(name)
    frame(name, seed)
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def run(osga):
    frame("in/a.npy")
    return lambda folder="in", *flags: osga("deblur", folder, *UNCHANGED[:-1], "-o", "out", *flags)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda: Path("out/a.npy").write_bytes(b""), "has changed since it was written"),
        (lambda: rewrite_unseen("out/a.npy", 1), "has changed since it was written"),
        (lambda: rewrite_unseen("in/a.npy", 1), "other settings or input (input)"),
    ],
)
def test_a_changed_output_or_input_is_reported_and_nothing_is_replaced(run, change, cause):
    assert run()[0] == 0
    change()
    before = Path("out/a.npy").read_bytes()
    status, _, message = run()
    assert status == 2 and cause in message and Path("out/a.npy").read_bytes() == before
    assert outcomes() == [("in/a.npy", "failed")]


def test_a_moved_input_is_still_skipped_and_a_deleted_output_is_made_again(run):
    run()
    shutil.copytree("in", "moved", copy_function=shutil.copy)
    assert "1 skipped" in run("moved")[1] and outcomes() == [("moved/a.npy", "improved")]
    Path("out/a.npy").unlink()
    assert "1 improved" in run()[1]


def test_a_file_put_where_a_failed_output_would_be_is_not_taken_for_it(run):
    Path("in/b.npy").write_text("no image")
    run()
    frame("out/b.npy")
    assert "is not in the ledger" in run()[2]


def test_a_changed_companion_file_is_noticed(osga):
    planes = np.random.default_rng(0).integers(0, 255, (3, 10, 12), np.uint8)
    Path("out").mkdir()
    ome_set(planes[:2])
    assert osga("deblur", "z0.ome.tif", *UNCHANGED, "-o", "out")[0] == 0
    tifffile.imwrite("z1.ome.tif", planes[2], description=tifffile.tiffcomment("z1.ome.tif"), metadata=None)
    assert "other settings or input (input)" in osga("deblur", "z0.ome.tif", *UNCHANGED, "-o", "out")[2]


def test_a_psf_whose_header_gives_another_sampling_is_another_setting(osga):
    frame("in/a.npy")
    fits.writeto("psf.fits", np.ones((4, 4)), fits.Header({"OVERSAMP": 2}))
    command = ("deblur", "in", "--psf", "psf.fits", "--max-iter", 1, "--lam", 0, "-o", "out")
    assert osga(*command)[0] == 0
    fits.setval("psf.fits", "OVERSAMP", value=4)
    assert "(psf_sampling)" in osga(*command)[2]


def test_large_data_is_known_by_its_time_and_by_samples(run, monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_BYTES_READ", 0)
    assert run()[0] == 0 and "1 skipped" in run()[1]
    seen = {fingerprints.fingerprint([Path("in")])}
    for change in (lambda: rewrite_unseen("in/a.npy", 1), lambda: os.utime("in/a.npy", (1, 1))):
        change()
        seen.add(fingerprints.fingerprint([Path("in")]))
    assert len(seen) == 3


def test_a_job_that_is_killed_between_saving_and_its_ledger_goes_on(run, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Ledger, "commit_receipt", killed)
        assert run()[0] == 130
    assert "1 skipped" in run()[1] and sorted(os.listdir("out")) == [".osga-folder.jsonl", "a.npy", "summary.csv"]


@pytest.mark.skipif(os.name != "posix", reason="makes links and pipes")
def test_odd_entries_of_a_folder_fail_alone(run):
    Path("in/loop.png").symlink_to("loop.png")
    Path("in/loop").symlink_to("loop")
    Path("in/nowhere.tif").symlink_to("gone.tif")
    os.mkfifo("in/pipe.png")
    frame(f"in/{'n' * 251}.npy")
    os.rename(f"in/{'n' * 251}.npy", f"in/{'n' * 255}")  # With a suffix, its output's name is too long.
    status, output, _ = run()
    assert status == 2 and "1 improved, 0 unchanged, 4 failed" in output


def test_unchanged_photos_are_counted_apart_and_their_rows_say_why(osga):
    Path("in").mkdir()
    for name in ("a", "b"):
        Image.new("L", (20, 20), 90).save(f"in/{name}.png")
    assert "0 improved, 2 unchanged;" in osga("restore", "in", "-o", "out")[1]
    for row in table():
        assert row["outcome"] == "unchanged" and len(row["message"]) > 20 and row["lam"] == row["objective"] == ""


def test_the_table_keeps_the_rows_of_other_folders_runs(run):
    Path("in/bad.npy").write_text("no image")
    frame("later/c.npy")
    run(), run("later")
    assert outcomes() == [("in/a.npy", "improved"), ("in/bad.npy", "failed"), ("later/c.npy", "improved")]


@pytest.mark.parametrize("flags", [(), ("--force",)])
def test_an_edited_table_stays_and_one_other_takes_over(run, flags):
    run()
    Path("out/summary.csv").write_text(edited := Path("out/summary.csv").read_text().replace("improved", "good"))
    assert "summary-2.csv" in run("in", *flags)[2]
    frame("in/b.npy")
    run("in", *flags)
    assert Path("out/summary.csv").read_text() == edited and len(table("out/summary-2.csv")) == 2
    assert len(list(Path("out").glob("*.csv"))) == 2


@pytest.fixture
def rerun_version_1(osga, monkeypatch):
    monkeypatch.setattr("restoration.jobs.job.stamp", lambda _: "fixed")
    shutil.unpack_archive(PROMISES / "ledger-v1.zip")
    return lambda: osga("deblur", "in", "--psf", "disk:1", "--max-iter", 5, "-o", "out")


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_version_1_table_is_replaced_only_if_it_is_unedited(rerun_version_1, is_edited):
    if is_edited:
        Path("out/summary.csv").write_text(Path("out/summary.csv").read_text().replace("max_iter", "seen", 1))
    assert rerun_version_1()[0] == 0 and Path("out/summary-2.csv").exists() == is_edited
    assert ("outcome" in table()[0]) != is_edited


@pytest.mark.parametrize("damage", [lambda path: path.write_bytes(b""), lambda path: os.utime(path, (4e9, 4e9))])
def test_a_version_1_ledger_does_not_vouch_for_an_output_that_changed(rerun_version_1, damage):
    damage(Path("out/a.png"))
    for _ in range(2):
        assert "1 skipped, 1 failed" in rerun_version_1()[1]
