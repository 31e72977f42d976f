import json
from pathlib import Path

import numpy as np
import pytest
from support import LOPSIDED, photographed

from restoration import InputError, restore_file
from restoration.cli import main

Y = photographed((30, 40))[1]
PLAIN = {"lam": 1e-3, "max_iter": 3, "noise": "gaussian", "regularizer": "itv", "solver": "osga"}


def test_it_returns_what_the_command_prints(osga):
    np.save("a.npy", Y)
    np.savetxt("psf.txt", LOPSIDED)
    printed = json.loads(osga("deblur", "a.npy", "--psf", "psf.txt", "--lam", 1e-3, "--max-iter", 3, "--json")[1])
    saved = np.load("a-restored.npy")
    for psf in ("psf.txt", Path("psf.txt"), LOPSIDED):
        returned = restore_file("a.npy", psf=psf, force=True, **PLAIN)
        assert returned.keys() == printed.keys() and returned["objective"] == printed["objective"]
        assert json.loads(json.dumps(returned, allow_nan=False)) == returned
        assert np.array_equal(np.load("a-restored.npy"), saved)
    with pytest.raises(InputError, match="already exists"):
        restore_file("a.npy", psf=LOPSIDED)


def test_a_folder_gives_a_list(osga):
    Path("in").mkdir()
    np.save("in/a.npy", Y)
    Path("in/b.npy").write_text("not an image")
    good, bad = restore_file("in", "out", "disk:1", **PLAIN)
    assert good["n_iter"] == 3 and "b.npy" in bad["error"]


def test_the_entry_point_leaves_the_interpreter_alive(osga):
    with pytest.raises(SystemExit) as stop:
        main(["deblur", "missing.png", "--psf", "disk:1"])
    assert stop.value.code == 2
