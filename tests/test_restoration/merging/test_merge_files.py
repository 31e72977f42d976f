"""`osga merge` and `merge_files`: the inputs that they take, what they keep, and what they refuse."""

import json
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from bursts import eight_bit_burst, error, pose, stars
from PIL import Image
from scenes import photo
from skimage import data

from restoration import merge_files
from restoration.formats.video import Clip

QUICK = ("--psf", "gaussian:0.3", "--regularizer", "itv", "--lam", "1e-4", "--max-iter", "2", "--json")
TRUTH = photo(96, colour=True)


def save_burst(folder="burst", suffix="png"):
    Path(folder).mkdir()
    for number, frame in enumerate(eight_bit_burst()):
        exif = Image.Exif()
        exif[0x010E] = f"shot {number}"  # The description.
        Image.fromarray(frame).save(f"{folder}/{number}.{suffix}", exif=exif, quality=98)
    return sorted(Path(folder).iterdir())


def save_clip(name, frames, codec="ffv1", pixel_format="bgr0", degrees=0, **options):
    with av.open(str(name), "w", options=options) as container:
        stream = container.add_stream(codec, 25)
        (stream.height, stream.width), stream.pix_fmt = frames[0].shape[:2], pixel_format
        if degrees:
            stream.set_display_rotation(degrees)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())


def merged(osga, *words):
    status, output, errors = osga("merge", *words, *QUICK)
    assert status == 0, errors
    return json.loads(output), errors


def test_a_folder_is_merged_beside_itself_with_the_references_metadata(osga):
    files = save_burst(suffix="jpg")
    summary, _ = merged(osga, "burst", "--reference", "2.jpg")
    assert (summary["reference"], summary["used"], summary["output"]) == (2, [0, 1, 2, 3], "burst-merged.jpg")
    assert Image.open("burst-merged.jpg").getexif()[0x010E] == "shot 2" and "onto 2.jpg" in summary["message"]
    merged(osga, *files[:2], "-o", "out.png", *files[2:], "--reference", "0")
    assert error(np.asarray(Image.open("out.png")) / 255, TRUTH) < 0.02


@pytest.mark.parametrize("name", ["pages.tif", "movie.ome.tif", "frames.npy", "clip.avi", "clip.mkv", "frames.png"])
def test_the_frames_of_one_file(osga, name):
    frames = eight_bit_burst()
    if name.endswith("tif"):
        tifffile.imwrite(name, frames, photometric="rgb", metadata={"axes": "TYXS"} if "ome" in name else None)
    elif name.endswith("npy"):
        np.save(name, frames)
    elif name.endswith("png"):
        Image.fromarray(frames[0]).save(name, save_all=True, append_images=[*map(Image.fromarray, frames[1:])])
    else:
        save_clip(name, frames)
    summary, errors = merged(osga, name, "--reference", "0", "-o", "out.ome.tif" if "ome" in name else "out.tif")
    assert summary["used"] == [0, 1, 2, 3] and "dropped" not in errors
    assert error(tifffile.imread(summary["output"]) / 255, TRUTH) < 0.02


def test_exposures_of_the_sky_keep_the_references_header(osga):
    for number in range(3):
        counts = np.random.default_rng(number).poisson(stars(pose(2.3 * number, -number))).astype(np.uint16)
        fits.writeto(f"{number}.fits", counts, fits.Header({"CRPIX1": 10.0 + number}))
    summary, _ = merged(osga, "0.fits", "1.fits", "2.fits", "--reference", "1")
    assert summary["kind"] == "astronomy" and fits.getheader("0-merged.fits")["CRPIX1"] == 11
    assert fits.getdata("0-merged.fits").sum() == pytest.approx(stars(pose(2.3, -1)).sum(), rel=0.005)


def test_a_clip_is_read_in_any_order_and_upright(tmp_path):
    frames = [frame[:64] for frame in eight_bit_burst()]
    save_clip(tmp_path / "a.mov", frames, "png", "rgb24", degrees=90)
    clip = Clip.open(tmp_path / "a.mov")
    assert (clip.length, clip.lost) == (4, 0)
    for index in (2, 3, 0, 0):
        assert np.array_equal(clip.picture(index).pixels, np.rot90(frames[index]))
    clip.close()


@pytest.mark.parametrize("name", ["cut.avi", "cut.mkv", "cut.mov"])
def test_a_clip_that_is_cut_short_names_the_frames_that_it_lacks(osga, name):
    codec = {"codec": "png", "pixel_format": "rgb24", "movflags": "faststart"} if "mov" in name else {}
    save_clip(name, eight_bit_burst(8), **codec)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) * 9 // 16])
    summary, errors = merged(osga, name)
    assert summary["used"] == [0, 1, 2, 3] and f"{name} is cut short: dropped its frames 4 to 7" in errors


def test_files_that_do_not_fit_are_dropped_by_name(osga):
    save_burst()
    Image.fromarray(data.coffee()[100:196, 200:296]).save("burst/cup.png")
    Image.fromarray(data.coffee()[:50, :60]).save("burst/small.png")
    Path("burst/+broken.png").write_bytes(Path("burst/0.png").read_bytes()[:300])
    summary, errors = merged(osga, "burst")
    assert set(summary["dropped"]) == {"cup.png", "small.png", "+broken.png"} and summary["used"] == [1, 2, 3, 4]
    assert "dropped small.png (its size is 60×50" in errors and "dropped cup.png (it cannot be matched" in errors


def test_a_single_file_is_restored(osga):
    file = save_burst()[0]
    assert merged(osga, file, "-o", "merged.png")[0]["used"] == [0]
    assert osga("restore", file, "-o", "restored.png", *QUICK)[0] == 0
    assert np.array_equal(Image.open("merged.png"), Image.open("restored.png"))


def test_the_record_describes_the_merge_and_repeats_it(osga):
    files = save_burst()
    merged(osga, "burst", "--reference", "3")
    assert "Of 4 frames, 4 were registered to frame 3" in osga("methods", "burst-merged.png")[1]
    assert "burst" not in osga("record", "burst-merged.png")[1]
    merge_files("burst", "again.png", like="burst-merged.png")
    assert np.array_equal(Image.open("again.png"), Image.open("burst-merged.png"))
    status, _, errors = osga("restore", files[3], "--like", "again.png")
    assert status == 2 and "that of a merge" in errors


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["burst/0.png", "burst/nine.png"], "burst/nine.png: no such file"),
        (["burst", "--reference", "4"], "index from 0 to 3"),
        (["burst", "--reference", "other.png"], "not one of the frames"),
        (["burst/0.png", "burst/1.png", "-o", "burst/1.png", "--force"], "would overwrite the input"),
        (["burst", "-o", "burst/1.png", "--force"], "would overwrite the input"),
        (["burst", "-o", "other.png"], "already exists"),
        (["burst", "-o", "out.mp4"], "its name must end in"),
        (["burst/0.png", "other.png"], "cannot be matched to the scene"),
        (["empty"], "there are no images"),
        (["text.mp4"], "cannot read text.mp4"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(osga, words, message):
    save_burst()
    Path("empty").mkdir()
    Path("text.mp4").write_text("These words are no video.")
    Image.fromarray(data.coffee()[100:196, 200:296]).save("other.png")
    before = {file: file.read_bytes() for file in Path().rglob("*.*")}
    status, _, errors = osga("merge", *words, *QUICK)
    assert status == 2 and message in errors
    assert before == {file: file.read_bytes() for file in Path().rglob("*.*")}


def test_an_earlier_output_in_the_folder_is_no_frame(osga):
    save_burst()
    merged(osga, "burst", "-o", "burst/result.png")
    assert merged(osga, "burst", "-o", "burst/result.png", "--force")[0]["frames"] == [f"{n}.png" for n in range(4)]
