"""How long the explorer takes to follow a slider: python benchmarks/explore_latency.py RUN...

A move is timed in the page, from the slider's event until the frame is handed to the graphics
card: the request, the prediction, and the page's own work. Rasterising is left out, because a
headless browser does it in software. It needs Chromium on the PATH, and Playwright.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

from common import LATENTNO
from playwright.sync_api import Browser, sync_playwright

BROWSER_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--enable-unsafe-swiftshader",
]
# It moves one of the sliders by a twentieth of its length, and waits for the frame.
MOVE = """step => new Promise((done) => {
  const sliders = document.querySelectorAll("#controls input");
  const slider = sliders[step % sliders.length];
  slider.value = Number(slider.value) + (Math.floor(step / sliders.length) % 8 < 4 ? 50 : -50);
  const begun = performance.now();
  const picture = document.querySelector("#picture");
  picture.addEventListener("drawn", () => done(performance.now() - begun), { once: true });
  slider.dispatchEvent(new Event("input"));
})"""
# The software renderer must have finished, or it would take the processor from the next move.
REST_MILLISECONDS = 1000


def milliseconds(browser: Browser, run: Path, moves: int) -> list[float]:
    with subprocess.Popen([*LATENTNO, "explore", run], stdout=subprocess.PIPE, text=True) as server:
        try:
            words = server.stdout.readline().split() or sys.exit(f"{run}: explore failed")
            page = browser.new_page(viewport={"width": 1300, "height": 720})
            page.goto(next(word for word in words if word.startswith("http")))
            page.wait_for_selector("#controls input")
            taken = []
            for step in range(moves):
                page.wait_for_selector("#bound:not(.stale)", timeout=120_000)
                page.wait_for_timeout(REST_MILLISECONDS)
                taken.append(page.evaluate(MOVE, step))
            page.close()
            return taken
        finally:
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="runs with a scalar input")
    parser.add_argument("--moves", type=int, default=30)
    options = parser.parse_args()
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    path = next(found, None) or sys.exit("no Chromium is on the PATH")
    print("| Run | Median, ms | Slowest, ms |\n|---|---|---|")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)
        for run in options.runs:
            taken = milliseconds(browser, run, options.moves)
            print(f"| {run.name} | {statistics.median(taken):.0f} | {max(taken):.0f} |", flush=True)


if __name__ == "__main__":
    main()
