"""FITS files keep their structure, their coordinates and their undefined pixels."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from support import UNCHANGED

from restoration.formats.reading import read_picture

SKY = np.random.default_rng(0).uniform(100, 200, (20, 24)).astype(np.float32)
BLURRED = ("--psf", "gaussian:1", "--lam", 0.01, "--max-iter", 3, "--backend", "torch")


def coordinates(**more):
    return {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.0, "CRVAL2": -5.0, "CRPIX1": 3, "CRPIX2": 4} | more


def test_each_chip_keeps_its_flags_and_the_files_distortion_tables(osga):
    wcs = WCS(fits.Header(coordinates(CDELT1=-1e-4, CDELT2=1e-4)))
    wcs.cpdis1, wcs.cpdis2 = (DistortionLookupTable(SKY[:3, n : n + 3] / 99, (1, 1), (1, 1), (9, 9)) for n in (0, 1))
    described, *tables = wcs.to_fits()
    units = [fits.PrimaryHDU(header=fits.Header({"NEXTEND": 8, "TELESCOP": "ours"}))]
    for chip in (1, 2):
        units.append(fits.ImageHDU(chip * SKY, described.header, name="SCI", ver=chip))
        units.append(fits.ImageHDU((SKY > 150).astype(np.uint16) * chip, name="DQ", ver=chip))
    units += [*tables, fits.BinTableHDU(np.array([(1, 2.5)], "i4,f8"), name="STARS"), fits.ImageHDU(SKY, name="THUMB")]
    fits.HDUList(units).writeto("a.fits")
    status, _, warning = osga("deblur", "a.fits", *BLURRED)
    assert status == 0 and len(list(Path().glob("a-restored*"))) == 2 and "thumbnail" in warning
    with fits.open("a-restored-series1.fits") as out, fits.open("a.fits") as original:
        out.verify("exception")
        assert [unit.name for unit in out] == ["PRIMARY", "SCI", "DQ", "WCSDVARR", "WCSDVARR", "STARS"]
        assert out[0].header["NEXTEND"] == 5 and out["STARS"].data[0][1] == 2.5
        assert np.array_equal(out["DQ"].data, original["DQ", 2].data)
        assert out["SCI"].data.mean() == pytest.approx(2 * SKY.mean(), 0.02) and (out["SCI"].data != 2 * SKY).any()
        assert np.allclose(WCS(out["SCI"].header, out).all_pix2world(9, 7, 0), wcs.all_pix2world(9, 7, 0), 0, 1e-9)


def test_a_primary_image_keeps_its_mask_and_uncertainty(osga):
    others = [fits.ImageHDU(np.uint8(SKY > 150)), fits.ImageHDU(np.sqrt(SKY), name="UNCERT")]
    fits.HDUList([fits.PrimaryHDU(SKY), *others]).writeto("a.fits", checksum=True)
    assert osga("deblur", "a.fits", *BLURRED)[0] == 0
    with fits.open("a-restored.fits", checksum=True) as out:
        assert out[0].header["EXTEND"] and all(np.array_equal(out[n + 1].data, others[n].data) for n in (0, 1))


def test_an_extension_inherits_the_observation_but_not_the_first_images_coordinates(osga):
    first = fits.PrimaryHDU(SKY, fits.Header(coordinates(CD1_2=1e-3, CD2_1=1e-3, CD1_1=0, CD2_2=0, OBJECT="M 42")))
    second = fits.ImageHDU(SKY, fits.Header(coordinates(CDELT1=-1 / 3600, CDELT2=1 / 3600)))
    fits.HDUList([first, second]).writeto("a.fits")
    assert osga("deblur", "a.fits", *UNCHANGED, "--series", 1)[0] == 0
    header = fits.getheader("a-restored.fits")
    assert header["OBJECT"] == "M 42" and WCS(header).wcs.compare(WCS(second.header).wcs, cmp=1)
    assert [read_picture(Path("a.fits"), n).angular_pixel for n in (0, 1)] == pytest.approx([3.6, 1])


@pytest.mark.parametrize(("scale", "zero", "blank"), [(1, 0, -32768), (1, 0, 0), (1, 32768, -32768), (0.5, 10, 32767)])
def test_blank_pixels_are_left_out_and_stay_undefined(osga, scale, zero, blank):
    stored, is_blank = np.full(SKY.shape, 900, np.int16), SKY > 190
    unit = fits.PrimaryHDU(np.where(is_blank, np.int16(blank), stored))
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=blank)
    unit.writeto("a.fits")
    assert osga("deblur", "a.fits", *BLURRED)[0] == 0
    values, header = fits.getdata("a-restored.fits", header=True, do_not_scale_image_data=True)
    assert np.array_equal(values == header["BLANK"] if scale == 1 else np.isnan(values), is_blank)
    assert np.allclose(values[~is_blank] + float(header.get("BZERO", 0)), 900 * scale + zero, atol=1)


def test_nan_stays_nan_and_is_counted(osga):
    fits.writeto("a.fits", np.where(SKY > 190, np.nan, SKY))
    assert f"{(SKY > 190).sum()} pixel" in osga("deblur", "a.fits", *BLURRED)[2]
    assert np.array_equal(np.isnan(fits.getdata("a-restored.fits")), SKY > 190)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "f4"])
@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
def test_every_type_is_read_as_astropy_reads_it(osga, kind, dtype):
    kind(np.rint(SKY - 90).astype(dtype), fits.Header({"BAYERPAT": "RGGB"})).writeto("a.fits")
    picture = read_picture(Path("a.fits"))
    assert picture.is_mosaic and picture.dtype == dtype and np.array_equal(picture.pixels, fits.getdata("a.fits"))
    assert osga("deblur", "a.fits", *UNCHANGED)[0] == 0
    assert np.array_equal(fits.getdata("a-restored.fits"), picture.pixels)


@pytest.mark.parametrize("damage", [b"NGC\t224 ", b"NGC\xb0224 "])
def test_a_header_with_a_forbidden_character_is_read(osga, damage):
    fits.writeto("a.fits", SKY, fits.Header({"OBJECT": "NGC_224 "}))
    Path("a.fits").write_bytes(Path("a.fits").read_bytes().replace(b"NGC_224 ", damage))
    assert osga("deblur", "a.fits", *UNCHANGED)[0] == 0
    assert fits.getval("a-restored.fits", "OBJECT") == "NGC 224"
