"""The explorer: its server, and its page in a real browser."""

# ruff: noqa: F811
import http.client
import io
import json
import threading
from base64 import b64decode
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from test_mesh_api import model, run  # noqa: F401
from test_report import HOSTILE, browser  # noqa: F401

import latentno
from latentno.analysis.design.scene import _sides
from latentno.analysis.design.server import MAX_REQUEST_BYTES, PageServer
from latentno.api.explore import Explorer, explorer_server

STORED = Path(__file__).parent / "stored"
JSON = {"Content-Type": "application/json"}
FRAME = {"inputs": {"k": 1.5, "L": 1.2}, "field": "u"}
NEXT_FRAME = """() => {
  const picture = document.querySelector("#picture");
  window.frame = new Promise((done) =>
    picture.addEventListener("drawn", (event) => done([...event.detail.values]), { once: true }));
}"""


@contextmanager
def serving(model, **actions):
    with explorer_server(model.trust, HOSTILE, 0) as server:
        server.actions = {**server.actions, **actions}
        thread = threading.Thread(target=server.serve_forever, args=[0.02])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


@pytest.fixture(scope="module")
def server(model):
    with serving(model) as server:
        yield server


@contextmanager
def opened(browser, server):
    """The page, which must ask its own server for everything, and raise no error."""
    errors, requests = [], []
    with browser.new_page(viewport={"width": 1000, "height": 560}) as page:
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda note: note.type == "error" and errors.append(note.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(server.url)
        page.wait_for_selector("#picture .main-svg")
        yield page
        assert page.text_content("h1") == HOSTILE and not page.evaluate("window.attacked")
    assert errors == [] and all(url.startswith((server.url, "blob:", "data:")) for url in requests)


def drawn_after(page, action):
    page.evaluate(NEXT_FRAME)
    action()
    return np.array(page.evaluate("window.frame"))


def saved(page):
    with page.expect_download() as download:
        page.click("#save")
    return dict(np.load(download.value.path()))


def pixels(page):
    return imread(io.BytesIO(page.locator("#picture").screenshot()))[..., :3]


def test_a_shape_follows_its_sliders(browser, server):
    with opened(browser, server) as page:
        # With the clock stopped the hand never rests, so only the quick way of drawing is used.
        drawn_after(page, lambda: page.get_by_label("k", exact=True).fill("1000"))
        before = pixels(page)
        page.evaluate(
            "() => { window.wait = setTimeout; setTimeout = (f, ms) => ms != 300 && wait(f, ms) }"
        )
        values = drawn_after(page, lambda: page.get_by_label("L", exact=True).fill("1000"))
        quick = pixels(page)
        page.evaluate("() => { setTimeout = wait }")
        drawn_after(page, lambda: page.get_by_label("L", exact=True).dispatch_event("input"))
        page.wait_for_selector("#bound:not(.stale)")
        full = pixels(page)
        assert np.abs(quick - full).mean() < 0.1 * np.abs(before - full).mean()
        assert (full.min(2) < 0.9).sum() > 1.1 * (before.min(2) < 0.9).sum()

        assert saved(page) == pytest.approx({"k": 2, "L": 1.5})
        assert values.max() == pytest.approx(1.5**2 / 16, rel=0.1)
        total = float(page.get_by_label("total").text_content())
        assert total == pytest.approx(1.5**3 / 24, rel=0.05)
        assert page.text_content("#bound").endswith("%")

        difference = drawn_after(page, lambda: page.click("#solve"))
        solved = drawn_after(page, lambda: page.select_option("#view", "solver"))
        assert difference.any() and difference == pytest.approx(values - solved, abs=1e-6)
        assert float(page.text_content(".solved output")) == pytest.approx(1.5**3 / 24, rel=1e-4)


def test_a_curve_a_draw_and_time_on_a_box(browser):
    model = latentno.load(STORED / "version-2" / "pipe")
    # The bound of a box model takes long to compile, and has tests of its own.
    with serving(model, bound=lambda _: {"bound": None}) as server, opened(browser, server) as page:
        assert "[outputs]" in page.text_content("#outputs")
        first = saved(page)
        drawn_after(page, lambda: page.get_by_label("New draw of s").click())
        drawn_after(page, lambda: page.locator(".curve").click(position={"x": 150, "y": 25}))
        values = drawn_after(page, lambda: page.fill("#time", "10"))
        inputs, time = saved(page), float(page.text_content("#now"))
    assert inputs["h"].mean() > first["h"].mean() and not np.allclose(inputs["s"], first["s"])
    assert values == pytest.approx(model.predict(inputs, t=time)["u"][0, 0], abs=1e-4)


def test_a_solid_can_be_cut_open():
    explorer = Explorer(latentno.load(STORED / "version-2" / "cube").trust, "cube")
    request = {"inputs": {"a": 1.5}, "field": "u", "time": 3}
    frames = [explorer.frame(request | {"scene": scene}) for scene in (0, 1)]
    # The field is zero on all sides.
    outside, inside = (np.frombuffer(b64decode(frame["values"]), "<f4") for frame in frames)
    assert np.abs(outside).max() < 1e-5 and inside.max() > 0.5 * frames[0]["range"][1] > 0


def ask(server, method, path, body=None, **headers):
    with closing(http.client.HTTPConnection(*server.server_address)) as connection:
        connection.request(method, path, body, JSON | headers)
        response = connection.getresponse()
        return response.status, response.read()


@pytest.mark.parametrize(
    ("method", "path", "body", "headers", "status"),
    [
        ("GET", "/", None, {}, 200),
        ("POST", "/frame", FRAME, {}, 200),
        ("GET", "/", None, {"Host": "other.invalid"}, 403),
        ("POST", "/setup", None, {"Origin": "http://other.invalid"}, 403),
        ("POST", "/setup", None, {"Origin": "null"}, 403),
        ("POST", "/setup", None, {"Content-Type": "text/plain"}, 415),
        ("POST", "/setup", None, {"Content-Length": str(MAX_REQUEST_BYTES + 1)}, 413),
        ("POST", "/setup", None, {"Content-Length": "-1"}, 411),
        ("GET", "/../server.py", None, {}, 404),
        ("GET", "/run.json", None, {}, 404),
        ("POST", "/frame", [], {}, 400),
        ("POST", "/frame", FRAME | {"field": ["u"]}, {}, 400),
        ("POST", "/frame", FRAME | {"time": 1}, {}, 400),
        ("POST", "/frame", FRAME | {"inputs": {"k": 1}}, {}, 400),
        ("POST", "/frame", FRAME | {"inputs": {"k": "1", "L": 1}}, {}, 400),
        ("POST", "/frame", FRAME | {"inputs": {"k": [1, 2], "L": 1}}, {}, 400),
        ("POST", "/solve", {"inputs": {"k": float("nan"), "L": 1}}, {}, 400),
        ("POST", "/draw", {"name": "k", "seed": [[1], 2]}, {}, 400),
    ],
)
def test_what_the_server_answers(server, method, path, body, headers, status):
    found, content = ask(
        server, method, path, None if body is None else json.dumps(body), **headers
    )
    assert found == status and (status == 200 or json.loads(content)["error"])


def test_the_server_is_on_loopback_and_names_a_busy_port(server):
    assert server.server_address[0] == "127.0.0.1"
    with pytest.raises(latentno.InputError, match="cannot be used"):
        PageServer({}, server.server_port)


def test_the_sides_of_a_grid_enclose_it_and_face_outward():
    points = np.indices((3, 4, 5)).reshape(3, -1).T
    assert np.linalg.det(
        points[_sides(np.arange(60).reshape(3, 4, 5))] + 1.0
    ).sum() / 6 == pytest.approx(2 * 3 * 4)
