import csv
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import LOPSIDED, photographed

from restoration import psnr
from restoration.evaluate.samples import NAMES, load_sample

TRUTH, Y = photographed((50, 60))
QUICK = ("--psf", "disk:1", "--lam", "1e-3", "--max-iter", "3")


def save(name, image=Y):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(np.rint(255 * image.clip(0, 1)).astype(np.uint8)).save(name)


def test_the_barbara_command_and_that_a_second_run_compiles_nothing(osga):
    words = ["--image", "barbara", "--lam", "4e-3", "--json"]
    result = json.loads(osga("deblur", *words)[1])
    assert result["psnr"] == pytest.approx(23.6, abs=0.1) and result["objective"] == pytest.approx(143.8, abs=0.8)
    assert (result["backend"], result["n_iter"]) == ("numba", 50)
    program = """
import runpy, sys, numba.core.compiler
numba.core.compiler.compile_extra = None
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""
    script = Path(__file__).parents[3] / "scripts" / "deblur.py"
    again = subprocess.run([sys.executable, "-c", program, script, *words], capture_output=True, check=True)
    assert json.loads(again.stdout)["objective"] == result["objective"]
    assert Image.open(result["output"]).size == (512, 512) and Image.open(result["figure"]).width > 512


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "restoration.cli", "deblur", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--psf" in done.stdout and "argparse" in imported and not imported & {"torch", "numpy"}


def test_the_version_is_that_of_the_package(osga, capsys):
    declared = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]["version"]
    with pytest.raises(SystemExit, match="0"):
        osga("--version")
    assert capsys.readouterr().out == f"osga {declared}\n"


def test_every_named_image_is_on_disk():
    assert all(min(load_sample(name).shape[:2]) > 100 for name in NAMES)


def test_a_users_file_with_a_reference_and_a_figure(osga):
    save("[b]$\\x$.png")
    save("clean.png", TRUTH)
    np.savetxt("psf.txt", LOPSIDED)
    status, table, _ = osga(
        "deblur", "[b]$\\x$.png", "--psf", "psf.txt", "--reference", "clean.png", "--figure", "f.png"
    )
    assert status == 0 and "[b]$\\x$-restored.png" in table and "ISNR" in table and Path("f.png").exists()
    assert psnr(np.asarray(Image.open("[b]$\\x$-restored.png")), TRUTH) > psnr(Y, TRUTH) + 8


def test_denoise_and_inpaint_commands(osga):
    mask = np.random.default_rng(0).random(Y.shape) < 0.2
    save("holed.png", np.dstack([TRUTH * ~mask] * 3))
    save("mask.png", mask * 1.0)
    assert osga("inpaint", "holed.png", "--mask", "mask.png", "-o", "a.png")[0] == 0
    assert osga("denoise", "holed.png", "--noise", "salt-pepper", "-o", "b.png")[0] == 0
    assert all(psnr(np.asarray(Image.open(name))[..., 0], TRUTH) > 26 for name in ("a.png", "b.png"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.png --psf disk:1", "missing.png: no such file"),
        ("a.png --psf blob:3", "bad PSF spec"),
        ("a.png --psf nothing.txt", "neither a file nor a spec"),
        ("a.png --psf disk:1 --lam -1e-3", "not negative"),
        ("a.png --psf disk:1 --bounds 1,0", "lb > ub"),
        ("a.png --psf disk:1 --bounds 1 -1", "lb > ub"),
        ("a.png --psf disk:1 -o a.png --force", "overwrite the input"),
        ("a.png --psf disk:1 -o taken.png", "--force"),
        ("a.png --psf disk:1 -o nowhere/b.png", "does not exist"),
        ("a.png --psf disk:1 -o b.gif", "must end in"),
        ("a.png --psf disk:1 --device cuda:99", "not available"),
        ("a.png --psf disk:1 --device cpu --backend triton", "runs on CUDA"),
        ("--image lena", "barbara, ridges"),
    ],
)
def test_bad_input_gets_one_message_and_no_file(osga, words, message):
    save("a.png")
    save("taken.png")
    status, output, error = osga("deblur", *words.split())
    assert (status, output, error.count("\n")) == (2, "", 1) and message in error
    assert sorted(map(str, Path().iterdir())) == ["a.png", "taken.png"]


def test_a_folder_goes_on_past_a_bad_file_and_a_rerun_skips(osga):
    save("=in/a.png")
    save("=in/c.tif")
    Path("=in/b.png").write_text("not an image")
    status, _, error = osga("deblur", "=in", *QUICK, "-o", "out")
    rows = list(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert status == 2 and "b.png" in error and [row["status"] for row in rows] == ["max_iter", "failed", "max_iter"]
    assert rows[0]["input"] == "'=in/a.png"
    save("=in/b.png")
    written = Path("out/a.png").stat().st_mtime_ns
    status, output, _ = osga("deblur", "=in", *QUICK, "-o", "out")
    assert status == 0 and "1 improved, 0 unchanged, 2 skipped" in output
    assert osga("deblur", "=in", *QUICK, "--lam", "0.5", "-o", "out")[0] == 2
    assert Path("out/a.png").stat().st_mtime_ns == written
    assert "3 improved" in osga("deblur", "=in", *QUICK, "--lam", "0.5", "-o", "out", "--force")[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [("in -o in --force", "overwrite the input"), ("in other/a.png -o out", "both be saved"), ("in", "-o DIR")],
)
def test_folder_jobs_that_would_lose_files(osga, words, message):
    save("in/a.png")
    save("other/a.png")
    status, _, error = osga("deblur", *words.split(), *QUICK)
    assert status == 2 and message in error
