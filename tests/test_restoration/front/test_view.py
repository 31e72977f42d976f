"""The server of `osga view`, with plain requests. test_view_browser.py tests its page."""

import contextlib
import http.client
import io
import json
import os
import shlex
import socket
import threading
import time
import zipfile
from pathlib import Path
from urllib.parse import urlencode, urlsplit
from urllib.request import url2pathname

import numpy as np
import pytest
import tifffile
from bursts import eight_bit_burst
from PIL import Image
from scenes import photo, shot

from restoration import psnr
from restoration.psf import build_shape
from restoration.view import server as serving
from restoration.view.choices import Choices, fitted_blurs
from restoration.view.inputs import default_export_folder, list_photos
from restoration.view.notes import warnings_as_notes
from restoration.view.shoot import Shoot

STREAK = np.ones((1, 7)) / 7


class Client:
    """Calling it makes a request, and gives the status and the content."""

    def __init__(self, shoot, server, address):
        self.shoot, self.server, self.token = shoot, server, address.partition("token=")[2]

    def __call__(self, method, path, body=None, headers=None, **query):
        with contextlib.closing(http.client.HTTPConnection(*self.server.server_address)) as connection:
            content = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method, f"{path}?{urlencode({'token': self.token} | query)}", content, headers or {})
            response = connection.getresponse()
            return response.status, response.read()

    def state(self, **query):
        return json.loads(self("GET", "/state", **query)[1])

    def ids(self, **query):
        return [row["id"] for row in self.state(**query)["photos"]]

    def finished(self, **query):
        """Return the state once nothing is being restored or exported."""
        while True:
            state = self.state(**query)
            due = [row["status"] for row in state["photos"] if row["decision"] != "reject"]
            if not {"waiting", "running"} & set(due) and not (state["export"] or {}).get("is_running"):
                return state
            time.sleep(0.02)

    def picture(self, method="GET", path="/picture", body=None, **query):
        status, content = self(method, path, body, **query)
        assert status == 200, content
        return np.asarray(Image.open(io.BytesIO(content)))


@pytest.fixture
def serve(osga, tmp_path, monkeypatch):
    """Starts a server for the given inputs, in an empty folder, and gives its client."""
    monkeypatch.setattr("platformdirs.user_state_path", lambda *_, **__: tmp_path / "state")
    monkeypatch.setattr("restoration.view.shoot._LEAST_FREE_BYTES", 0)
    (tmp_path / "private").mkdir()

    def start(*names):
        inputs = [Path(name) for name in names]
        shoot = Shoot(tmp_path / "private", list_photos(inputs), default_export_folder(inputs))
        stack.callback(shoot.close)
        server, address = serving.listen(0, shoot)
        stack.enter_context(server)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        stack.callback(server.shutdown)
        assert server.server_address[0] == "127.0.0.1"
        return Client(shoot, server, address)

    with warnings_as_notes(), contextlib.ExitStack() as stack:
        yield start


def blank_photos(*names):
    """Write tiny photos that differ from each other, and that `restore` leaves unchanged at once."""
    for level, path in enumerate(map(Path, names)):
        path.parent.mkdir(exist_ok=True)
        Image.new("L", (20, 20), level % 256).save(path)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_only_our_own_page_is_answered(serve):
    ask = serve()
    script = f"/static/{ask.token}/main.js"
    assert ask("GET", "/")[0] == ask("GET", script, token="")[0] == 200
    assert ask("GET", "/static/guess/main.js")[0] == 403 and ask("GET", f"/static/{ask.token}/../routes.py")[0] == 404
    for refused in ({"token": "guess"}, {"token": ""}):
        assert ask("GET", "/", **refused)[0] == ask("POST", "/export", **refused)[0] == 403
    for headers in ({"Host": "a.example"}, {"Origin": "http://a.example"}):
        assert ask("GET", script, None, headers)[0] == ask("POST", "/export", None, headers)[0] == 403


def test_the_token_is_in_no_command_line_and_no_file_that_others_can_read(monkeypatch, capsys):
    def browser(argument):
        redirect = Path(url2pathname(urlsplit(argument).path))
        seen.extend([argument, redirect.read_text(), redirect.stat().st_mode | redirect.parent.stat().st_mode])
        raise KeyboardInterrupt

    seen = []
    monkeypatch.setattr("webbrowser.open", browser)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    serving.serve([], 0, opens_browser=True)
    address = capsys.readouterr().out.split()[0]
    assert address.partition("token=")[2] not in seen[0] and address in seen[1]
    assert os.name != "posix" or seen[2] & 0o077 == 0


def test_a_port_that_is_taken_gets_a_message(osga):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, message = osga("view", "--port", taken.getsockname()[1], "--no-browser")
    assert status == 2 and "choose another with --port" in message


def test_each_tab_keeps_its_own_photo_until_long_after_it_is_closed(serve):
    ask = serve()
    blank_photos("a.png", "b.png")
    for tab in "ab":
        ask("POST", "/upload", Path(f"{tab}.png").read_bytes(), name=f"{tab}.png", tab=tab)
    ask("POST", "/close", tab="a")  # As on a reload.
    for tab in "ab":
        (row,) = ask.finished(tab=tab)["photos"]
        assert ask("GET", "/save", tab=tab, photo=row["id"])[1] == Path(f"{tab}.png").read_bytes()
    assert ask("GET", "/save", tab="a", photo=row["id"])[0] == 400
    for tab in "acde":
        assert ask("GET", "/state", tab=tab)[0] == ask("POST", "/close", tab=tab)[0] == 200
    assert sorted(path.name for path in Path("private").rglob("*.png")) == ["b-restored.png", "b.png"]


def test_bad_uploads_get_a_message_and_leave_nothing(serve):
    ask = serve()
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


def test_a_large_photo_gets_a_preview_of_the_visible_part_first(serve, monkeypatch):
    def solve(*_):
        seen.append(ask.picture(photo=ask.shoot.tab("").entry.id, layer="preview").shape)
        raise RuntimeError("enough")

    seen = []
    monkeypatch.setattr("restoration.view.run._LARGE", 100)
    monkeypatch.setattr("restoration.view.run.solve_whole", solve)
    Image.new("L", (40, 40)).save("a.png")
    ask = serve("a.png")
    assert ask.finished(box="2,3,20,30")["current"]["error"] == "enough" and seen == [(20, 30)]


def test_a_large_folder_opens_without_reading_a_photo_and_the_one_in_view_comes_first(serve, monkeypatch):
    def open_picture(path, series):
        opened.append(path.name)
        if len(opened) == 3:
            ask.shoot.close_tab("")
            is_done.set()
        raise RuntimeError

    opened, is_done = [], threading.Event()
    blank_photos(*(f"shoot/{number}.png" for number in range(500)))
    monkeypatch.setattr("restoration.view.photo.open_picture", open_picture)
    ask = serve("shoot")
    entries = ask.shoot.entries(ask.shoot.tab("unused"))
    ask.shoot.close_tab("unused")
    assert [entry.name for entry in entries] == [f"{number}.png" for number in range(500)] and not opened
    entries[499].choose({"decision": "reject"})
    assert len(ask.ids(photo=entries[498].id)) == 500
    assert is_done.wait(60) and opened == ["498.png", "0.png", "1.png"]


def test_a_bad_file_fails_alone_and_export_replaces_nothing(serve):
    blank_photos("shoot/a.png", "shoot/c.png", "shoot/d.png", "shoot/e.png", "shoot-restored/a-restored.png")
    Path("shoot/b.png").write_bytes(b"\x89PNG broken")
    inputs, earlier, ask = contents("shoot"), contents("shoot-restored"), serve("shoot")
    a, b, c, d, _ = ask.ids()
    ask("POST", "/choose", {"decision": "reject"}, photo=c)
    ask("POST", "/choose", {"decision": "keep"}, photo=d)
    state = ask.finished(photo=b)
    assert "cannot read shoot/b.png" in state["current"]["error"] and state["photos"][4]["status"] == "unchanged"
    wanted = {"a-restored-2.png": "a.png", "d-restored.png": "d.png", "e-restored.png": "e.png"}
    for _ in range(2):  # The second export finds its files there, and adds no twins.
        ask("POST", "/export", {})
        export = ask.finished()["export"]
        assert (export["saved"], export["total"]) == (3, 4) and export["failures"][0].startswith("b.png: cannot read")
        assert contents("shoot-restored") == earlier | {name: inputs[source] for name, source in wanted.items()}
    ask("POST", "/export", {"only_kept": True, "as_archive": True})
    ask.finished()
    assert zipfile.ZipFile(io.BytesIO(ask("GET", "/export/archive")[1])).namelist() == ["d-restored.png"]
    assert contents("shoot") == inputs


def test_dropped_files_of_one_name_are_all_exported(serve):
    ask = serve()
    blank_photos("one.png", "two.png")
    files = [Path(name).read_bytes() for name in ("one.png", "two.png")]
    for content, name in zip(files, ("a.png", "A.png"), strict=True):
        ask("POST", "/upload", content, name=name)
    ask("POST", "/export", {})
    ask.finished()
    archive = zipfile.ZipFile(io.BytesIO(ask("GET", "/export/archive")[1]))
    assert archive.namelist() == ["a-restored.png", "A-restored-2.png"]
    assert list(map(archive.read, archive.namelist())) == files


def test_choices_outlast_the_server_but_not_the_photo(serve):
    blank_photos("shoot/a.png", "shoot/b.png", "shoot/c.png")
    ask, chosen = serve("shoot"), {"decision": "keep", "amount": 0.5, "size": 12.5, "regions": [[1, 2, 10, 11]]}
    for one in ask.ids():
        assert ask("POST", "/choose", chosen, photo=one)[0] == 200
    for wrong in ({"amount": 2}, {"blur": "x"}, {"regions": [[0, 0, 0, 5]]}, {"unknown": 1}):
        status, answer = ask("POST", "/choose", wrong, photo=one)
        assert status == 400 and f"cannot set {next(iter(wrong))}" in json.loads(answer)["error"]
    Image.new("L", (30, 30)).save("shoot/b.png")
    ask = serve("shoot")
    assert [row["decision"] for row in ask.state()["photos"]] == ["keep", "undecided", "keep"]
    assert chosen.items() <= ask.state()["current"]["choices"].items()
    for file in Path("state/photos").iterdir():
        file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 2}))
    assert "from a later version" in serve("shoot").state()["current"]["notes"][-1]


def test_version_1_of_the_saved_choices_is_read(serve):
    blank_photos("a.png")
    ask = serve("a.png")
    ask("POST", "/choose", {}, photo=ask.ids()[0])
    (file,) = Path("state/photos").iterdir()
    stored = {"decision": "reject", "blur": "motion", "size": 5.0, "angle": 30.0, "regions": [[0, 1, 12, 13]]}
    stored |= {"luminance": 0.5, "colour": 2.0, "amount": 0.25}
    file.write_text(json.dumps({"version": 1, "photos": json.loads(file.read_text())["photos"], "choices": stored}))
    assert serve("a.png").state()["current"]["choices"] == stored


def test_the_preview_is_best_at_the_true_blur(serve):
    Image.fromarray(shot(scene := photo(64), STREAK)).save("a.png")
    ask = serve("a.png")
    (entry,) = ask.shoot.entries(ask.shoot.tab(""))

    def score(**blur):
        return psnr(ask.picture("POST", "/preview", {"blur": "motion"} | blur, photo=entry.id) / 255, scene)

    wrong = score(size=7, angle=90), score(size=12), psnr(ask.picture(photo=entry.id, layer="before") / 255, scene)
    assert score(size=7) > max(wrong) + 2 and entry.choices.blur == "auto"
    part = ask.picture("POST", "/preview", {"blur": "soft", "size": 3}, photo=entry.id, box="0,20,10,10")
    assert part.shape == (13, 16)  # It has a margin of the blur's size.


@pytest.mark.parametrize("blur", ["motion", "defocus", "soft"])
def test_the_sliders_start_at_the_blur_that_was_found(blur):
    fit = fitted_blurs(build_shape(Choices(blur=blur, size=14, angle=125).psf()))[blur]
    assert abs(fit["size"] - 14) <= 0.5 and (blur != "motion" or fit["angle"] == 125)


@pytest.mark.parametrize("is_in_view", [True, False])
def test_the_saved_file_is_that_of_the_command_shown(serve, osga, is_in_view):
    Image.fromarray(shot(photo(64), STREAK)).save("a.png")
    blank_photos("b.png")
    ask = serve("a.png", "b.png")
    entry, other = ask.shoot.entries(ask.shoot.tab(""))
    entry.choose({"blur": "motion", "size": 7, "regions": [[0, 0, 30, 30], [34, 30, 30, 34]], "amount": 0.75})
    command = ask.finished(photo=entry.id)["current"]["command"]
    assert command == "osga restore a.png --psf motion:7,0 --amount 0.75 --region 0,0,30,30 --region 34,30,30,34"
    is_changed = ask.picture(photo=entry.id, layer="after") != ask.picture(photo=entry.id, layer="before")
    assert is_changed[:30, :30].any() and is_changed[34:, 30:].any() and not is_changed[34:, :30].any()
    ask.state(photo=(entry if is_in_view else other).id)
    assert entry.run.with_amount(0.75).over.is_set() == is_in_view  # Only a photo in view keeps its pixels in memory.
    assert osga(*shlex.split(command)[1:])[0] == 0
    assert ask("GET", "/save", photo=entry.id)[1] == Path("a-restored.png").read_bytes()


def test_a_merge_is_the_file_of_the_command_shown_and_outlasts_the_server(serve, osga):
    Path("shoot").mkdir()
    for number, frame in enumerate(eight_bit_burst(3)):
        Image.fromarray(frame).save(f"shoot/{number}.png")
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (40, 50, 3), np.uint8)).save("shoot/3.png")
    ask = serve("shoot")
    for name in (frames := ask.ids()):
        ask("POST", "/choose", {"decision": "reject"}, photo=name)
    assert ask("POST", "/merge", {"photos": frames[:1]})[0] == 400
    merged = json.loads(ask("POST", "/merge", {"photos": frames})[1])["id"]
    ask("POST", "/choose", {"blur": "soft", "size": 1, "amount": 0.8}, photo=merged)
    shown = ask.finished(photo=merged)["current"]
    assert (shown["status"], shown["output"]) == ("merged", "0-merged.png") and "3.png" in "".join(shown["notes"])
    assert np.array_equal(ask.picture(photo=merged, layer="before"), Image.open(f"shoot/{shown['reference']}.png"))
    assert serve("shoot").state()["photos"][-1]["name"] == "0.png + 3"
    assert osga(*shlex.split(shown["command"])[1:])[0] == 0
    saved = Image.open(io.BytesIO(ask("GET", "/save", photo=merged)[1]))
    assert np.abs(np.asarray(saved, int) - Image.open("shoot/0-merged.png")).max() <= 1
