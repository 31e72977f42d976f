"""The page of `osga view`, in Chromium, with the real command as its server."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import ELBOW, photo, shot

pytestmark = pytest.mark.slow
NAME = "<img src=x onerror=alert(1)> it's.jpg"


@pytest.fixture
def expect():
    if "CI" not in os.environ and not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import expect

    expect.set_options(timeout=120_000)
    return expect


@contextlib.contextmanager
def viewing(*inputs):
    """Yield the page of `osga view`. It must raise no error, load nothing from elsewhere, and leave no files."""
    from playwright.sync_api import sync_playwright

    (temporary := Path("temporary").absolute()).mkdir()
    words = [sys.executable, "-m", "restoration.cli", "view", *inputs, "--no-browser"]
    settings = os.environ | {"TMPDIR": str(temporary), "PYTHONPATH": str(Path(__file__).parents[3])}
    settings["XDG_STATE_HOME"] = str(Path("state").absolute())
    with (
        subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=settings) as server,
        sync_playwright() as driver,
    ):
        try:
            address, asked, faults = server.stdout.readline().strip(), [], []
            page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_context().new_page()
            page.set_default_timeout(120_000)
            page.on("request", lambda request: asked.append(request.url.removeprefix("blob:")))
            page.on("pageerror", lambda error: faults.append(error))
            page.goto(address)
            yield page
            assert not faults and all(url.startswith(address.partition("?")[0]) for url in asked)
        finally:
            server.terminate()
    assert not list(temporary.glob("osga-view-*"))


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end)
    page.mouse.up()


def test_one_photo_from_a_drop_to_a_saved_file(osga, expect):
    exif = Image.Exif()
    exif[0x010F] = "maker"
    Image.fromarray(shot(photo(220, colour=True), ELBOW)).save(NAME, quality=97, exif=exif)
    Path("broken.png").write_bytes(b"\x89PNG")
    for name in ("other.png", "third.png"):
        Image.new("L", (20, 20)).save(name)
    with viewing() as page:
        page.set_input_files("#file", ["broken.png", NAME])
        expect(page.locator("#error")).to_contain_text("cannot read broken.png")
        expect(page.locator("#name")).to_have_text(NAME)
        page.click("#dismiss")
        page.click("#cancel")
        expect(page.locator("#verdict")).to_have_text("Cancelled")

        page.click("#blur-types [value=motion]")
        for start, end in ((130, 30), (450, 350)), ((500, 400), (780, 640)), ((500, 30), (700, 200)):
            page.click("#drag")
            drag(page, start, end)
        page.get_by_label("Remove region 3").click()
        expect(page.locator("#regions li")).to_have_count(2)
        expect(page.locator("#command")).to_contain_text("--psf motion:9,0 --region")
        expect(page.locator("#after-tag")).to_have_text("After")

        other_tab = page.context.new_page()
        other_tab.goto(page.url)
        other_tab.set_input_files("#file", ["third.png", "other.png"])
        expect(other_tab.locator(".card .name")).to_have_text(["other.png", "third.png"])
        other_tab.click("#export")
        with other_tab.expect_download() as download:
            other_tab.click("#to-archive")
        assert zipfile.ZipFile(download.value.path()).namelist() == ["other-restored.png", "third-restored.png"]
        other_tab.close()
        page.reload()
        expect(page.locator("#name")).to_have_text(NAME)
        expect(page.locator("#after-tag")).to_be_visible()

        solve, before = page.get_attribute("#blur", "src"), page.locator("canvas").screenshot()
        page.press("#amount", "PageDown")
        expect(page.locator("#command")).to_contain_text("--amount 0.9 --region")
        assert page.locator("canvas").screenshot() != before and page.get_attribute("#blur", "src") == solve
        for key in "1++":
            page.press("canvas", key)
        expect(page.locator("#zoom")).to_have_text("400%")

        with page.expect_download() as download:
            page.press("#save", "Enter")
        saved, command = Path(download.value.path()).read_bytes(), shlex.split(page.inner_text("#command"))
    assert command.count("--region") == 2 and osga(*command[1:], "-o", "same.jpg")[0] == 0
    assert Path("same.jpg").read_bytes() == saved and Image.open("same.jpg").getexif()[0x010F] == "maker"


def test_a_shoot_from_the_folder_to_the_export(osga, expect):
    Path("shoot").mkdir()
    Image.new("RGB", (40, 30), "teal").save(Path("shoot", NAME))
    Path("shoot/broken.png").write_bytes(b"\x89PNG")
    for number, streak in enumerate((np.ones((1, 7)) / 7, np.ones((7, 1)) / 7), 1):
        Image.fromarray(shot(photo(160), streak)).save(f"shoot/frame{number}.png")
    with viewing("shoot") as page:
        cards = page.locator(".card")
        expect(cards.locator(".name")).to_have_text([NAME, "broken.png", "frame1.png", "frame2.png"])
        expect(cards.locator(".verdict")).to_have_text(["Unchanged", "Failed", "Restored", "Restored"])
        expect(page.locator("#only-tag")).to_have_text("Unchanged")
        for hidden in ("#after-tag", "#split", "#amount", "#blur"):
            expect(page.locator(hidden)).to_be_hidden()

        page.keyboard.press("k")
        expect(page.locator("#message")).to_contain_text("cannot read shoot/broken.png")
        for key in ("x", "Shift+ArrowRight", "1"):
            page.keyboard.press(key)
        page.reload()
        expect(page.locator("#name")).to_have_text("frame2.png")
        expect(page.locator("#counts")).to_contain_text("1 kept · 1 rejected")
        expect(page.locator(".card[aria-selected=true] .name")).to_have_text(["frame1.png", "frame2.png"])

        page.click("#blur-types [value=motion]")
        expect(page.locator("#command")).to_contain_text(re.compile(r"--psf motion:7(\.5)?,(89|90|91)"))
        slider = page.locator("#angle").bounding_box()
        page.mouse.move(slider["x"] + slider["width"] / 4, slider["y"] + slider["height"] / 2)
        with page.expect_response(lambda one: "/preview" in one.url and one.request.post_data_json["angle"] < 60):
            page.mouse.down()
        expect(page.locator("#after-tag")).to_have_text("Preview")
        page.mouse.up()
        expect(page.locator("#command")).to_contain_text(f",{page.input_value('#angle')}")
        expect(page.locator("#after-tag")).to_have_text("After")

        page.keyboard.press("m")
        expect(page.locator("#name")).to_have_text("frame1.png + 1")
        expect(page.locator("#verdict")).to_have_text("Merged")
        expect(page.locator("#command")).to_have_text("osga merge shoot/frame1.png shoot/frame2.png")
        expect(page.locator("#after-tag")).to_have_text("After")
        page.keyboard.press("e")
        page.keyboard.press("Enter")
        expect(page.locator("#export-text")).to_have_text("Exported 4 of 4")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    names = [NAME.replace(".jpg", "-restored.jpg"), "frame1-merged.png", "frame1-restored.png", "frame2-restored.png"]
    assert sorted(os.listdir("shoot-restored")) == names
