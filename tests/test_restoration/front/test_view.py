"""`osga view`: its server, with plain requests; and its page, in Chromium."""

import contextlib
import http.client
import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from urllib.parse import urlencode, urlsplit
from urllib.request import url2pathname

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import ELBOW, photo, shot

from restoration.view import server as serving
from restoration.view.notes import warnings_as_notes
from restoration.view.tabs import Tabs

NAME = "<img src=x onerror=alert(1)> it's.jpg"


@pytest.fixture
def ask(osga, tmp_path):
    (tmp_path / "private").mkdir()
    server, address = serving.listen(0, tabs := Tabs(tmp_path / "private"))
    token = address.partition("token=")[2]
    with server, warnings_as_notes():
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def request(method, path, body=None, headers=None, **query):
            with contextlib.closing(http.client.HTTPConnection(*server.server_address)) as connection:
                connection.request(method, f"{path}?{urlencode({'token': token} | query)}", body, headers or {})
                response = connection.getresponse()
                return response.status, response.read()

        assert server.server_address[0] == "127.0.0.1"
        yield request
        server.shutdown()
        tabs.close_all()


def test_only_our_own_page_is_answered(ask):
    assert ask("GET", "/")[0] == 200 and ask("GET", "/../page.js")[0] == 404
    for refused in (
        {"token": "guess"},
        {"token": ""},
        {"headers": {"Host": "a.example"}},
        {"headers": {"Origin": "http://a.example"}},
    ):
        assert ask("GET", "/", **refused)[0] == ask("POST", "/cancel", **refused)[0] == 403


def finished(ask, **tab):
    while (state := json.loads(ask("GET", "/state", **tab)[1]))["running"]:
        time.sleep(0.02)
    return state


def test_the_token_is_in_no_command_line_and_no_file_that_others_can_read(monkeypatch, capsys):
    def browser(argument):
        redirect = Path(url2pathname(urlsplit(argument).path))
        seen.extend([argument, redirect.read_text(), redirect.stat().st_mode | redirect.parent.stat().st_mode])
        raise KeyboardInterrupt

    seen = []
    monkeypatch.setattr("webbrowser.open", browser)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    serving.serve(None, 0, opens_browser=True)
    address = capsys.readouterr().out.split()[0]
    assert address.partition("token=")[2] not in seen[0] and address in seen[1]
    assert os.name != "posix" or seen[2] & 0o077 == 0


def test_a_port_that_is_taken_gets_a_message(osga):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, message = osga("view", "--port", taken.getsockname()[1], "--no-browser")
    assert status == 2 and "choose another with --port" in message


def test_each_tab_keeps_its_own_photo_until_long_after_it_is_closed(ask):
    for level, tab in enumerate("ab"):
        Image.fromarray(np.full((20, 20), 100 + level, np.uint8)).save(f"{tab}.png")
        ask("POST", "/upload", Path(f"{tab}.png").read_bytes(), name=f"{tab}.png", tab=tab)
        ask("POST", "/restore", tab=tab)
    ask("POST", "/close", tab="a")  # As on a reload.
    for tab in "ab":
        assert finished(ask, tab=tab)["name"] == f"{tab}.png"
        assert ask("GET", "/save", tab=tab)[1] == Path(f"{tab}.png").read_bytes()
    for tab in "acde":
        assert ask("GET", "/state", tab=tab)[0] == ask("POST", "/close", tab=tab)[0] == 200
    assert [path.name for path in Path("private").rglob("*.png")] == ["b.png"]


def test_bad_uploads_get_a_message_and_leave_nothing(ask):
    tifffile.imwrite("secret.tif", np.ones((9, 9), "u1"))
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image><Pixels><TiffData>'
        '<UUID FileName="..&#47;..&#47;secret.tif"/></TiffData></Pixels></Image></OME>'
    )
    tifffile.imwrite("pointer.tif", np.ones((9, 9), "u1"), description=xml, metadata=None)
    tifffile.imwrite("stack.tif", np.ones((5, 9, 9), "u1"))
    for body, headers, cause in (
        (b"\x89PNG broken", None, "cannot read a.png"),
        (None, {"Content-Length": str(2**31)}, "the page takes"),
        (Path("pointer.tif").read_bytes(), None, "refers to other files"),
        (Path("stack.tif").read_bytes(), None, "is a stack"),
    ):
        status, answer = ask("POST", "/upload", body, headers, name="a.png")
        assert status == 400 and cause in json.loads(answer)["error"] and not os.listdir("private")
    assert ask("POST", "/upload", Path("secret.tif").read_bytes(), name="../../moved.tif")[0] == 200
    assert [path.parents[1].name for path in Path().rglob("*moved.tif")] == ["private"]


@pytest.mark.slow
def test_the_page_from_a_drop_to_a_saved_file(osga, tmp_path):
    if "CI" not in os.environ and not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import expect, sync_playwright

    exif = Image.Exif()
    exif[0x010F] = "maker"
    Image.fromarray(shot(photo(220, colour=True), ELBOW)).save(NAME, quality=97, exif=exif)
    Path("broken.png").write_bytes(b"\x89PNG")
    Image.new("L", (20, 20)).save("other.png")
    Path("temporary").mkdir()
    words = [sys.executable, "-m", "restoration.cli", "view", "--no-browser"]
    settings = os.environ | {"TMPDIR": str(tmp_path / "temporary"), "PYTHONPATH": str(Path(__file__).parents[3])}
    with (
        subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=settings) as server,
        sync_playwright() as driver,
    ):
        try:
            address, asked, faults = server.stdout.readline().strip(), [], []
            browser = driver.chromium.launch(executable_path=shutil.which("chromium")).new_context()
            page = browser.new_page()
            page.on("request", lambda request: asked.append(request.url))
            page.on("pageerror", lambda error: faults.append(error))
            expect.set_options(timeout=300_000)
            page.goto(address)
            page.set_input_files("#file", "broken.png")
            expect(page.locator("#error")).to_contain_text("cannot read broken.png")

            page.set_input_files("#file", NAME)
            expect(page.locator("#name")).to_have_text(NAME)
            page.click("#cancel")
            expect(page.locator("#message")).to_have_text("Cancelled.")

            page.click("#drag")
            page.mouse.move(160, 30)
            page.mouse.down()
            page.mouse.move(800, 640)
            page.mouse.up()
            page.press("#region", "Enter")
            expect(page.locator("#message")).to_contain_text("Removed")
            expect(page.locator("#after-tag")).to_be_visible()

            other_tab = browser.new_page()
            other_tab.goto(address)
            other_tab.set_input_files("#file", "other.png")
            expect(other_tab.locator("#name")).to_have_text("other.png")
            page.reload()
            expect(page.locator("#name")).to_have_text(NAME)
            expect(page.locator("#after-tag")).to_be_visible()

            solves, before = sum("/restore?" in url for url in asked), page.locator("canvas").screenshot()
            page.press("#amount", "PageDown")
            expect(page.locator("#command")).to_contain_text("--amount 0.9 --region")
            assert page.locator("canvas").screenshot() != before and sum("/restore?" in url for url in asked) == solves
            for key in "1++":
                page.press("canvas", key)
            expect(page.locator("#zoom")).to_have_text("400%")
            page.set_viewport_size({"width": 360, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") <= 360

            with page.expect_download() as download:
                page.press("#save", "Enter")
            saved, command = Path(download.value.path()).read_bytes(), shlex.split(page.inner_text("#command"))
            assert not faults and all(url.startswith(address.partition("?")[0]) for url in asked)
        finally:
            server.terminate()
    assert osga(*command[1:], "-o", "same.jpg")[0] == 0
    assert Path("same.jpg").read_bytes() == saved and Image.open("same.jpg").getexif()[0x010F] == "maker"
    assert not list(Path("temporary").glob("osga-view-*"))


def test_a_large_photo_gets_a_preview_first(ask, monkeypatch):
    monkeypatch.setattr("restoration.view.session._LARGE", 100)
    Image.fromarray(np.arange(40 * 40).reshape(40, 40).astype("u1")).save("a.png")
    ask("POST", "/upload", Path("a.png").read_bytes(), name="a.png")
    ask("POST", "/restore", box="2,3,20,30")
    state = finished(ask)
    Path("preview.png").write_bytes(ask("GET", "/picture", layer="preview")[1])
    assert state["preview"] == [2, 3, 20, 30] and Image.open("preview.png").size == (30, 20)
    assert not state["changed"] and ask("GET", "/save")[1] == Path("a.png").read_bytes()
