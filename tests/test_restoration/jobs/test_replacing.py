"""No file is replaced that the user did not ask to replace, and no output is more open than its input."""

import errno
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import UNCHANGED, ome_set

from restoration import InputError
from restoration.formats.safety import permissions
from restoration.formats.safety.atomic import Output, atomic_file
from restoration.jobs.one import whole
from restoration.jobs.tiled import file as tiled

PIXELS = np.random.default_rng(0).integers(50, 200, (12, 16), np.uint8)
on_posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX links and permissions")


@pytest.fixture
def copy(osga):
    """Run a command that only copies the pixels of a.npy, or of another input, with a umask that hides nothing."""
    np.save("a.npy", PIXELS)
    usual = os.umask(0)
    yield lambda flags, source="a.npy": osga("deblur", source, *UNCHANGED, *flags.split())
    os.umask(usual)


def while_solving(monkeypatch, action):
    for owner, name in ((whole, "solve_whole"), (tiled._Tasks, "restore")):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments, work=work: [action(), work(*arguments)][1])


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("-o b.png", "b.png"),
        ("-o b.zarr", "b.zarr"),
        ("-o b.tif --tile 8", "b.tif"),
        ("-o b.zarr --tile 8", "b.zarr"),
        ("--figure f.svg", "f.svg"),
        ("--save-psf p.txt", "p.txt"),
        ("--save-psf p.npz", "p.npz"),
    ],
)
def test_a_file_that_appears_during_the_solve_stays(copy, monkeypatch, flags, name):
    while_solving(monkeypatch, lambda: Path(name).write_text("mine"))
    status, _, message = copy(flags)
    assert status == 2 and f"{name} appeared" in message and Path(name).read_text() == "mine"
    assert not list(Path().glob(".writing-*"))


def test_tiles_outlive_a_refusal_and_force_publishes_them(copy, monkeypatch):
    with monkeypatch.context() as patch:
        while_solving(patch, lambda: Path("b.zarr").write_text("mine"))
        assert copy("-o b.zarr --tile 8")[0] == 2
    monkeypatch.setattr(tiled._Tasks, "restore", None)
    assert copy("-o b.zarr --tile 8 --force")[0] == 0 and sorted(os.listdir()) == ["a.npy", "b.zarr"]


def test_force_spares_a_folder_that_appears_during_the_solve(copy, monkeypatch):
    while_solving(monkeypatch, lambda: Path("b.zarr/mine").mkdir(parents=True))
    assert copy("-o b.zarr --force")[0] == 2 and Path("b.zarr/mine").exists()


def test_a_disk_without_hard_links_refuses_too(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", unsupported)
    with pytest.raises(InputError, match="appeared"), atomic_file(tmp_path / "out") as later:
        later.write(b"later")
        with atomic_file(tmp_path / "out") as earlier:
            earlier.write(b"earlier")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.parametrize(
    "words",
    [
        "z0.ome.tif -o z1.ome.tif",
        "z0.ome.tif -o b.tif --save-psf z1.ome.tif",
        "stack.npy --mask z0.ome.tif -o z1.ome.tif",
        "stack.npy --reference z0.ome.tif -o z1.ome.tif",
        "z0.ome.tif other/z1.ome.tif -o .",
    ],
)
def test_force_spares_every_file_of_an_ome_set(osga, words):
    ome_set([PIXELS, PIXELS // 2])
    np.save("stack.npy", [PIXELS, PIXELS])
    Path("other").mkdir()
    tifffile.imwrite("other/z1.ome.tif", PIXELS)
    before = Path("z1.ome.tif").read_bytes()
    status, _, message = osga("deblur", *words.split(), *UNCHANGED, "--force")
    assert status == 2 and "would overwrite the input" in message and Path("z1.ome.tif").read_bytes() == before


@on_posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_force_spares_what_another_input_links_to(copy, link):
    for folder in ("in", "out"):
        Path(folder).mkdir()
    np.save("in/first.npy", PIXELS // 2)
    shutil.copy("a.npy", "out/first.npy")
    link(Path("out/first.npy").absolute(), "in/second.npy")
    assert "would overwrite the input" in copy("-o out --force", "in")[2]
    assert np.array_equal(np.load("in/second.npy"), PIXELS)


@on_posix
def test_a_link_to_nowhere_counts_as_a_file(copy):
    Path("b.npy").symlink_to("unmounted/b.npy")
    assert "already exists" in copy("-o b.npy")[2] and Path("b.npy").is_symlink()


def test_an_unwritable_folder_is_tried_once_and_refused_before_the_work(copy, monkeypatch):
    def denied(*_):
        tries.append(1)
        raise PermissionError(errno.EACCES, "Permission denied")

    tries = []
    monkeypatch.setattr(Path, "mkdir", denied)
    assert copy("-o b.npy") == (2, "", "error: cannot write b.npy: Permission denied\n") and len(tries) == 1


def test_a_users_folder_is_not_taken_for_a_job_record(copy):
    Path("b.npy.unfinished").mkdir()
    for name in ("lock", "notes.txt"):
        Path("b.npy.unfinished", name).touch()
    assert "is in the way" in copy("-o b.npy --tile 8")[2] and Path("b.npy.unfinished/notes.txt").exists()


@on_posix
@pytest.mark.parametrize("given", [0o600, 0o640, 0o644])
def test_no_output_is_more_open_than_the_input(copy, given):
    os.chmod("a.npy", given)
    Path("out").mkdir()
    for flags in ("-o b.png --save-psf p.txt", "-o b.zarr", "-o c.zarr --tile 8", "-o out"):
        assert copy(flags)[0] == 0
    assert {mode(name) for name in ("b.png", "p.txt", "c.zarr/zarr.json", "out/a.npy", "out/summary.csv")} == {given}
    assert mode("b.zarr") == mode("c.zarr/c") == given | (given & 0o444) >> 2


@on_posix
def test_a_figure_is_as_private_as_the_reference_that_it_shows(copy):
    os.chmod(shutil.copy("a.npy", "clean.npy"), 0o600)
    assert copy("--reference clean.npy --figure f.svg")[0] == 0 and mode("f.svg") == 0o600


@on_posix
def test_tiles_and_staging_folders_are_private_while_they_are_written(copy, monkeypatch):
    os.chmod("a.npy", 0o600)
    seen = set()
    while_solving(monkeypatch, lambda: seen.add(mode("b.npy.unfinished")))
    assert copy("-o b.npy --tile 8")[0] == 0
    with atomic_file(Path("c.npy")):
        seen |= set(map(mode, Path().glob(".writing-*")))
    assert seen == {0o700}


@on_posix
@pytest.mark.parametrize(("given", "old", "new"), [(0o644, 0o600, 0o600), (0o600, 0o644, 0o600), (0o664, 0o660, 0o660)])
def test_force_keeps_the_old_files_mode_within_the_inputs(copy, given, old, new):
    os.umask(0o022)
    Path("b.png").touch()
    os.chmod("a.npy", given)
    os.chmod("b.png", old)
    assert copy("-o b.png --force")[0] == 0 and mode("b.png") == new


@on_posix
def test_group_bits_do_not_carry_over_to_other_people(tmp_path, monkeypatch):
    (source := tmp_path / "source").touch()
    source.chmod(0o640)
    monkeypatch.setattr(permissions, "_access_list", lambda path: b"one colleague" if path == source else None)
    with atomic_file(Output(tmp_path / "out", sources=[source])):
        pass
    assert mode(tmp_path / "out") == 0o600
