import base64
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from builders import problem
from random_models import PROBLEMS, store_random_run

from latentno.analysis.check.reference import Reference
from latentno.analysis.report.cases import viewer_data
from latentno.discretisation.where import Where

HOSTILE = "<img src=x onerror=window.attacked=1>&amp;{{7*7}}"
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    path = next(found, None) or pytest.skip("no Chromium is on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@contextmanager
def opened(browser, path):
    """The page, which must ask for nothing but itself, and complain of nothing."""
    complaints, requests = [], []
    with browser.new_page(offline=True) as page:
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("canvas[aria-label]")
        yield page
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert complaints == []
    assert len([url for url in requests if not url.startswith("data:")]) == 1


def redraws(page, action):
    """Whether the action changes all three pictures of the viewer."""
    pictures = "[...document.querySelectorAll('canvas')].map(canvas => canvas.toDataURL())"
    before = page.evaluate(pictures)
    action()
    return all(old != new for old, new in zip(before, page.evaluate(pictures), strict=True))


def sections(page):
    return set(page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)"))


def test_a_trained_model(browser, command, trained_run, tmp_path):
    run = shutil.copytree(trained_run, tmp_path / HOSTILE)
    result = command("report", run, "--json").json
    assert result["out"] == str(run / "report.html")
    with opened(browser, run / "report.html") as page:
        assert page.inner_text("h1") == HOSTILE
        assert page.evaluate("window.attacked") is None
        assert "u_xx" in page.inner_text(".equation")
        assert page.inner_text("#verdict h2") == f"Verdict: {result['verdict']}"
        assert f"{100 * result['rel_l2']:.3g}%" in page.inner_text(".tiles")
        assert sections(page) >= {"loss", "residual", "latent", "break_even", "uncertainty"}
        assert page.inner_text("[name=now]") == "t = 1"
        assert redraws(page, lambda: page.fill("[name=time]", "25"))
        assert page.inner_text("[name=now]") == "t = 0.25"
        assert redraws(page, lambda: page.get_by_text("worst", exact=True).click())


def test_an_unfinished_system_in_2d(browser, command, tmp_path):
    formulas = {"over": ["x", "y"], "points": 6, "prior": "formula", "parameters": {"c": [1, 2]}}
    keys = PROBLEMS["system-2d"] | {"inputs": {"s": formulas | {"formulas": ["c*x"]}}}
    run, out = store_random_run(tmp_path / "run", keys), tmp_path / "page.html"
    assert command("report", run, "--out", out).status == 0
    assert not (run / "report.html").exists()
    with opened(browser, out) as page:
        assert "unfinished" in page.inner_text("#verdict")
        assert "c*x" in page.inner_text("#problem")
        assert sections(page).isdisjoint({"loss", "break_even"})
        assert redraws(page, lambda: page.fill("[name=time]", "1"))
        assert redraws(page, lambda: page.locator("form").get_by_text("a", exact=True).click())
        assert redraws(page, lambda: page.check("[name=fixed]"))
        assert "variation of a" in page.inner_text("#summary")


def test_slices_of_one_trajectory_in_3d(browser, command, tmp_path):
    run = store_random_run(tmp_path / "run", PROBLEMS["no-inputs-3d"])
    assert command("report", run).status == 0
    with opened(browser, run / "report.html") as page:
        assert "one trajectory" in page.inner_text("#verdict")
        assert not page.get_by_text("median", exact=True).is_visible()
        assert redraws(page, lambda: page.fill("[name=layer]", "1"))
        assert page.inner_text("[name=depth]") == "z = 0.1667"
        assert redraws(page, lambda: page.get_by_text("cut x").click())
        assert page.inner_text("[name=depth]") == "x = 0.125"


def test_a_steady_model_on_a_shape_that_varies(browser, command, mesh_run, tmp_path):
    out = tmp_path / "page.html"
    assert command("report", mesh_run("plate"), "--out", out).status == 0
    with opened(browser, out) as page:
        assert "on the same mesh" in page.inner_text("#verdict")
        assert sections(page) >= {"outputs", "error_map", "uncertainty", "break_even", "mesh"}
        assert "disk([1, 0.5], r)" in page.inner_text("#problem")
        assert not page.is_visible("[name=time]")
        assert redraws(page, lambda: page.get_by_text("worst", exact=True).click())
        # The middle of the picture lies in the hole, and a place to its left on the plate.
        middle_row = """() => {
            const canvas = document.querySelector('canvas'), { width, height } = canvas;
            return [...canvas.getContext('2d').getImageData(0, height / 2 + 9, width, 1).data];
        }"""
        opacity = page.evaluate(middle_row)[3::4]
        assert [opacity[int(4 + s * (len(opacity) - 76))] for s in (0.5, 0.2)] == [0, 255]


def test_cases_are_ranked_and_keep_small_errors_beside_an_offset():
    random, points = np.random.default_rng(0), {"t": np.arange(3.0), "x": np.arange(1000.0)}
    exact = 1300 + random.standard_normal((3, 3, 1000))
    errors = np.array([1e-3, 1e-7, 1e-5])
    predicted = exact + errors[:, None, None] * random.standard_normal(exact.shape)
    data = viewer_data(
        {"u": predicted}, Reference({}, Where(problem(), points), {"u": exact}, 0), errors
    )
    kept = np.array(data["axes"]["x"], int)
    assert (kept[0], kept[-1]) == (0, 999) and len(kept) < 1000
    for case, sample in {"worst": 0, "best": 1, "median": 2}.items():
        packed = data["cases"][case]["u"]["error"]
        shares = np.frombuffer(base64.b64decode(packed["levels"]), "<u2").reshape(3, -1) / 65535
        np.testing.assert_allclose(
            packed["low"] + shares * (packed["high"] - packed["low"]),
            (predicted - exact)[sample][:, kept],
            atol=1e-4 * errors[sample],
        )


def test_bad_places_are_refused(command, trained_run, tmp_path):
    (tmp_path / "folder.html").mkdir()
    for arguments, cause in [
        ((tmp_path / "absent",), "there is no run here"),
        ((trained_run, "--out", tmp_path / "run.json"), "must end in .html"),
        ((trained_run, "--out", tmp_path / "folder.html"), "that is a folder"),
    ]:
        outcome = command("report", *arguments)
        assert outcome.status == 2
        assert cause in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["folder.html"]
