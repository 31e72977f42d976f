"""A run is repeated from its record, every format with room carries it, and a bad record is named."""

import json
import typing
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from restoration import InputError, PsfField, RestorationWarning, deblur, restore, restore_file
from restoration.formats.reading import read_picture
from restoration.provenance import record as record_module
from restoration.provenance.codec import decoded, encoded
from restoration.provenance.methods import methods_text
from restoration.provenance.packing import pack, unpack_all
from restoration.provenance.record import Record
from restoration.steps import STEPS
from restoration.steps.base import Step

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(ndimage.gaussian_filter(4e3 * (RNG.random((2, 40, 44)) > 0.98), (0, 1.5, 1.5)) + 9).astype("u2")
PLANE = COUNTS[0] / np.float32(500)
QUICK = {"lam": 0.01, "max_iter": 3}


@pytest.fixture(scope="module")
def record():
    return deblur(PLANE, "gaussian:1.5", **QUICK).record


def resealed(record, change):
    """Return a changed copy of the record whose checksum is right again."""
    copy = json.loads(json.dumps(record))
    change(copy)
    del copy["checksum"]
    return copy | {"checksum": record_module._checksum(copy)}


@pytest.mark.parametrize(
    ("y", "psf", "options"),
    [
        (COUNTS[0], "gaussian:1.5", {"kind": "microscopy"}),
        (COUNTS, ["gaussian:1", "none"], {"lam": [0.1, 0.2], "max_iter": 3}),
        (torch.tensor(PLANE), PsfField([[np.eye(3), np.ones((3, 3))]]), {"bounds": (None, 2), "amount": 0.5, **QUICK}),
        (PLANE, "disk:2", {"region": [(2, 2, 16, 16), (20, 20, 14, 20)], "regularizer": "itv", **QUICK}),
        (PLANE, "disk:2", {"region": np.tri(40, 44, -9, bool), "regularizer": "itv", **QUICK}),
    ],
)
@pytest.mark.filterwarnings("ignore::restoration.RestorationWarning")
def test_a_run_is_repeated_to_the_same_pixels_with_nothing_estimated(monkeypatch, y, psf, options):
    first = restore(y, psf, **options)
    stored = json.loads(json.dumps(first.record, allow_nan=False))
    monkeypatch.setattr("restoration.choose.planning._plan", None)
    again = restore(y, like=stored)
    assert np.array_equal(again.image, first.image) and again.lam == first.lam and again.record == stored


def test_an_option_that_is_given_wins_over_the_record(record):
    for option in ({"lam": 0.3}, {"max_iter": 9}, {"regularizer": "atv"}, {"psf": "disk:1"}):
        expected = deblur(PLANE, **{"psf": "gaussian:1.5", **QUICK, **option}).image
        assert np.array_equal(restore(PLANE, like=record, **option).image, expected)


def test_other_pixels_get_the_same_settings_and_a_warning(record):
    with pytest.warns(RestorationWarning, match="other pixels"):
        assert restore(PLANE / 2, like=record).lam == 0.01


@pytest.mark.parametrize("tiles", [(), ("--tile", 24)])
@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "zarr", "ome.zarr", "fits", "png", "jpg", "webp"])
@pytest.mark.filterwarnings("ignore::restoration.RestorationWarning")
def test_an_output_carries_its_record_and_no_name(osga, suffix, tiles):
    Image.fromarray(COUNTS[0].clip(0, 255).astype("u1")).save("secret.png")
    np.save("secret-psf.npy", np.exp(-np.hypot(*np.mgrid[-50.2:50, -50.1:50]) / 3))
    flags = "--psf", Path("secret-psf.npy").absolute(), "--lam", 0.01, "--max-iter", 1, "--json", *tiles
    status, printed, _ = osga("deblur", Path("secret.png").absolute(), "-o", f"a.{suffix}", *flags)
    stored = osga("record", f"a.{suffix}")[1]
    assert status == 0 and json.loads(stored) == json.loads(printed)["record"] and len(stored) > 2**16
    assert "secret" not in stored and Path.cwd().name not in stored
    assert osga("restore", "secret.png", "--like", f"a.{suffix}", "-o", f"b.{suffix}")[0] == 0
    assert np.array_equal(*(read_picture(Path(f"{name}.{suffix}")).pixels for name in "ab"))


@pytest.mark.parametrize("name", ["a.tif", "a.fits"])
def test_a_second_restoration_replaces_the_record_without_a_warning(osga, name):
    (tifffile.imwrite if name == "a.tif" else fits.writeto)(name, PLANE)
    for source, output, lam in ((name, f"b{name}", 0.1), (f"b{name}", f"c{name}", 0.2)):
        assert osga("denoise", source, "-o", output, "--lam", lam, "--max-iter", 2)[::2] == (0, "")
    assert Path(f"c{name}").read_bytes().count(b"osga-record") == 1
    assert "λ = 0.2" in (text := osga("methods", f"c{name}")[1]) and "earlier restoration" in text


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda one: one.update(version=2), "later version"),
        (lambda one: one["plans"][0]["steps"].append({"step": "os:system"}), "later version.*step"),
        (lambda one: one["plans"][0]["method"].update(warp=1), "later version.*warp"),
        (lambda one: one.pop("plans"), "cut short.*plans"),
        (lambda one: one["arrays"][0].update(data=one["arrays"][0]["data"][:40]), "cut short"),
        (lambda one: one["arrays"][0].update(shape=[2**20] * 3), "limit"),
        (lambda one: one["plans"][0]["psf"].update(centre=[0, 99, 0]), "damaged.*PSF"),
        (lambda one: one["plans"][0].update(bounds="wide"), "damaged"),
        (lambda one: one["layout"].update(spatial_axes=[0, 5]), "damaged.*axes"),
        (lambda one: one["options"].update(amount=7), "damaged.*amount"),
    ],
)
def test_a_bad_record_is_named(record, change, named):
    with pytest.raises(InputError, match=named):
        restore(PLANE, like=resealed(record, change))


def test_an_edit_is_noticed_but_another_programs_json_is_not(record):
    with pytest.raises(InputError, match="checksum"):
        restore(PLANE, like=record | {"n_iter": 4})
    rewritten = json.loads(json.dumps(record, sort_keys=True).replace(".0,", ","))
    assert restore(PLANE, like=rewritten).n_iter == 3


@pytest.mark.parametrize(("y", "named"), [(PLANE[1:], "shape"), (COUNTS, "shape"), (COUNTS[0], "16-bit")])
def test_a_record_that_does_not_fit_says_how(record, y, named):
    with pytest.raises(InputError, match=f"does not fit.*{named}"):
        restore(y, like=record)


def test_files_that_hold_no_whole_record_or_another_voxel_are_named(osga):
    for name, step in (("a.tif", 0.1), ("b.tif", 0.2)):
        tifffile.imwrite(name, PLANE, imagej=True, resolution=(1 / step,) * 2, metadata={"unit": "um"})
    Path("run.json").write_text(text := json.dumps(restore_file("a.tif", psf="disk:1", regularizer="itv", **QUICK)))
    Path("cut.json").write_text(text[:900])
    for like, named in (("a.tif", "holds no record"), ("cut.json", "cut short"), ("run.json", "voxels")):
        status, _, message = osga("restore", "b.tif", "--like", like)
        assert status == 2 and named in message
    status, _, message = osga("restore", "a.tif", "--like", "a-restored.tif", "--force")
    assert status == 2 and "overwrite the input" in message


def example_of(kind):
    parts = typing.get_args(kind)
    if typing.get_origin(kind) in (Sequence, tuple):
        return tuple(map(example_of, parts[:1] * 2 if ... in parts else parts))
    return example_of(parts[0]) if parts else kind(2)


@pytest.mark.parametrize("name", STEPS)
def test_every_step_is_stored_and_read_back(name):
    kind = resolve_name(STEPS[name])
    step = kind(**{field: example_of(one) for field, one in typing.get_type_hints(kind).items()})
    assert decoded(Step, *json.loads(json.dumps(encoded(step)))) == step


def test_a_large_psf_is_stored_by_its_symmetric_part():
    weights = np.exp(-np.square(np.mgrid[-19:22, -32:33, -32:33] / 9).sum(0))
    assert (packed := pack(weights))["mirrored"] == [1, 2]
    assert np.array_equal(unpack_all([packed])[0], weights.astype(np.float32))


def test_the_methods_paragraph_and_the_report_name_channels_units_and_sources(osga):
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.08, "PhysicalSizeY": 0.08, "Channel": {"Name": ["DAPI", "{GFP}"]}}
    tifffile.imwrite("a.ome.tif", COUNTS, metadata=metadata)
    flags = "--psf", "confocal:1.4,461", "--psf", "confocal:1.4,520", "--max-iter", 4, "--methods"
    status, printed, _ = osga("deblur", "a.ome.tif", "-o", "b.ome.tif", *flags)
    assert (
        status == 0 and printed.endswith(text := osga("methods", "b.ome.tif")[1]) and "weight λ     DAPI: " in printed
    )
    wanted = "0.08 × 0.08 µm", "{GFP}:", "520 nm", f"numpy {np.__version__}", "(Rudin et al., 1992)", "Physica D"
    assert [words for words in wanted if words not in text] == []


def test_the_methods_paragraph_says_that_a_result_was_blurred_to_a_resolution():
    record = deblur(PLANE, "gaussian:1.5", resolution=2.5, **QUICK).record
    assert "blurred by a Gaussian with a FWHM of 2.5 pixels" in methods_text(Record.from_json(record))
