"""A PSF's file gives the kernel that its author meant, or an error that names the ambiguity."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from astropy.io import fits
from PIL import Image

from restoration import InputError, RestorationWarning
from restoration.formats.picture import Picture
from restoration.formats.psfs import read_psf, write_psf
from restoration.jobs.inputs.psf_argument import for_picture, load_psf
from restoration.psf.given import make_psf

COUNTS = np.array([[2, 10, 4], [30, 1250, 60], [5, 20, 0]])


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
        return read_psf(tmp_path / "psf.csv").pixels

    return from_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0.5 1\n2 1e1",
        "0.5\t1\r\n\r\n2\t10\r\n",
        "PSF at 0.5 µm\n0.5, 1\n2, 10",
        '# note\n"0.5","1",\n,,\n"2","10",',
        "0,5;1\n2;10",
        "0,5\t1\r2\t10",
    ],
)
def test_text_is_read_in_any_encoding(read, text, encoding):
    assert read(text, encoding).tolist() == [[0.5, 1], [2, 10]]


SPELLINGS = {
    "pandas": ",0,1,2\n0,2,10,4\n1,30,1250,60\n2,5,20,0\n",
    "pandas' to_string": "    0     1   2\n0   2    10   4\n1  30  1250  60\n2   5    20   0",
    "R's write.csv": '"","V1","V2","V3"\n"1",2,10,4\n"2",30,1250,60\n"3",5,20,0\n',
    "R's write.csv2": '"";"V1";"V2";"V3"\n"1";0,2;1;0,4\n"2";3;125;6\n"3";0,5;2;0\n',
    "R's write.table": '"V1" "V2" "V3"\n"1" 2 10 4\n"2" 30 1250 60\n"3" 5 20 0\n',
    "R's console": "     [,1] [,2] [,3]\n[1,]    2   10    4\n[2,]   30 1250   60\n[3,]    5   20    0\n",
    "MATLAB's save -ascii": "".join("".join(f"   {n:.7e}" for n in row) + "\n" for row in COUNTS),
    "MATLAB's writetable": "Var1,Var2,Var3\n2,10,4\n30,1250,60\n5,20,0\n",
    "MATLAB's source": "% a kernel\n2 10 4; % top\n30 1250 60;\n5 20 0\n",
    "coordinates": "y/x;-0,1;0;0,1\n-0,1;2;10;4\n0;30;1250;60\n0,1;5;20;0\n",
    "named rows": "top,2,10,4\nmiddle,30,1250,60\nbottom,5,20,0\n",
    "quoted decimal commas": '"0,2",1,"0,4"\n3,125,6\n"0,5",2,0\n',
    "percentages": "2%,10%,4%\n30%,1250%,60%\n5%,20%,0%\n",
    "percentages with spaces": "2 %;10 %;4 %\n30 %;1 250 %;60 %\n5 %;20 %;0 %\n",
    "thousands with decimals": "2.0\t10.0\t4.0\n30.0\t1,250.0\t60.0\n5.0\t20.0\t0.0\n",
    "three decimals throughout": "2.000 10.000 4.000\n30.000 1250.000 60.000\n5.000 20.000 0.000\n",
    "fractions": "2/16 10/16 4/16\n30/16 1250/16 60/16\n5/16 20/16 0\n",
    "away from a sheet's corner": "sep=;\n;Bead 7;;;\n;;;;\n;2;10;4;\n;30;1250;60;\n;5;20;0;\n;;;;\n",
    "aligned with tabs": "2\t\t10\t\t4\n30\t\t1250\t\t60\n5\t\t20\t\t0\n",
    "tabs among spaces": "2\t10 4\n30 1250\t60\n5\t20\t0\n",
    "a stray blank line": "2 10 4\n\n30 1250 60\n5 20 0\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_programs_text_gives_the_same_psf(read, name):
    weights = read(SPELLINGS[name])
    np.testing.assert_allclose(weights / weights.sum(), COUNTS / COUNTS.sum())


@pytest.mark.parametrize("gap", ["\n", "# next plane\n"])
def test_planes_that_are_set_apart_make_a_stack(read, gap):
    planes = [COUNTS, 2 * COUNTS.T]
    text = gap.join("".join(" ".join(map(str, row)) + "\n" for row in plane) for plane in planes)
    assert np.array_equal(read(text), planes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3", "line 2 has 1"),
        ("1 2\n3 x", "'x'"),
        ("words", "no rows"),
        ("n/a,2\n3,4", "line 1 has 'n/a'"),
        (",7,2\n3,40,5\n1,6,2", "line 1 has a blank in column 1"),
        ("V1,V2,V3\n.1,.2,\n.3,.4,", "names 3 columns"),
        ("NA,NA,2\n3,4,5", "line 1 has 'NA'"),
        ("#DIV/0!,2\n3,4", "line 1 has '#DIV"),
        ("1.Mai;2.Feb;3\n4;5;6", "line 1 has '1.Mai'"),
        ("0,5\n3,5\n0,5", "decimal mark or a separator"),
        ("0,25,0,5,0,25", "decimal mark or a separator"),
        ("20\t1,500\t20", "could mean 1500 or 1.5"),
        ("20;1.500;20", "could mean 1.5 or 1500"),
        ("0,5;0.5", "mix decimal commas"),
        ("4,,\n,4,\n,,4", "line 1 has a blank in column 2"),
        ("0,1,2\n.2,.6,.2", "column numbers"),
        ("0,1,2\n4,9,4\n9,30,9\n4,9,4", "column numbers"),
        ("1,4,9,4\n2,9,30,9\n3,4,9,4", "row numbers"),
        ("0,1,2,3\n1,4,9,4\n2,9,30,9\n3,4,9,4", "row and column numbers"),
        ("x,y,w\n0,0,.1\n0,1,.2\n1,0,.3\n1,1,.4", "list of x, y and weight"),
        ("1 4 4 1\n4 9 9 4\n\n4 9 9 4\n1 4 4 1", "before line 4 is ambiguous"),
    ],
)
def test_unclear_text_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_square_kernel_that_starts_by_counting_is_read_with_a_warning(read):
    with pytest.warns(RestorationWarning, match="column numbers"):
        assert read("1 2 3\n4 9 6\n2 1 1").shape == (3, 3)


@pytest.mark.parametrize("name", ["a.csv", "a.txt"])
@pytest.mark.parametrize("weights", [[[0.0, 1.0]], COUNTS / 1024])
def test_a_saved_text_psf_is_read_back(tmp_path, name, weights):
    write_psf(tmp_path / name, Picture(np.array(weights), "YX"))
    np.testing.assert_allclose(read_psf(tmp_path / name).pixels, weights)


def test_binary_files_give_the_same_psf(tmp_path):
    counts = (COUNTS // 5).astype(np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"psf": counts, "sigma": 2.0})
    Image.fromarray(np.dstack([counts] * 3)).save(tmp_path / "grey as rgb.png")
    np.save(tmp_path / "a.npy", counts)
    assert all(np.array_equal(read_psf(path).pixels, counts) for path in tmp_path.iterdir())
    scipy.io.savemat(tmp_path / "a.mat", {"one": counts, "two": counts})
    with pytest.raises(InputError, match="one, two"):
        read_psf(tmp_path / "a.mat")


def star(side, oversampling):
    """Return a Gaussian with a sigma of 1.5 detector pixels, at the geometric centre of its array."""
    profile = np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / (1.5 * oversampling)) ** 2)
    return np.outer(profile, profile)


@pytest.mark.filterwarnings("ignore:the headers say")
@pytest.mark.parametrize(
    "units",
    [
        [(star(61, 4), {"OVERSAMP": 4})],
        [(star(60, 4), {"OVERSAMP": 4})],
        [(star(45, 3), {"PIXELSCL": 0.04})],
        [(star(60, 4), {"OVERSAMP": 4, "PIXELSCL": 0.03}), (star(15, 1), {"OVERSAMP": 1, "PIXELSCL": 0.12})],
    ],
)
def test_a_fits_psf_is_sampled_like_the_image(tmp_path, units):
    kinds = (fits.PrimaryHDU, fits.ImageHDU)
    listed = [kind(data, fits.Header(cards)) for kind, (data, cards) in zip(kinds, units, strict=False)]
    fits.HDUList(listed).writeto(tmp_path / "psf.fits")
    image = Picture(np.zeros((32, 32)), "YX", angular_pixel=0.12)
    (psf,) = for_picture(load_psf(tmp_path / "psf.fits"), image, None)
    profile = psf.centred().sum(0)
    offsets = np.arange(len(profile)) - len(profile) // 2
    assert profile @ offsets == pytest.approx(0, abs=0.01)
    assert np.sqrt(profile @ offsets**2) == pytest.approx(1.5, rel=0.03)


@pytest.mark.parametrize("spec", ["gaussian:1e308", "gaussian:683", "disk:1e308", "motion:1e308", "uniform:1e308"])
def test_a_spec_past_the_limit_is_refused(spec):
    with pytest.raises(InputError, match="4097"):
        make_psf(spec)


def test_a_huge_psf_for_a_tiny_image_is_refused(osga):
    np.save("a.npy", np.ones((24, 24)))
    status, _, errors = osga("deblur", "a.npy", "--psf", "uniform:2049")
    assert status == 2 and "too large for an image of 24 × 24" in errors and not Path("a-restored.npy").exists()
