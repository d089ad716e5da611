"""Run the tutorial, and take the manual's pictures of TensorBoard with Playwright and Chromium.

python docs/make_pictures.py
"""

from __future__ import annotations

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

DOCS, WIDTH, WAIT_MS = Path(__file__).resolve().parent, 1800, 2500
# For each picture: the run, and the section of the Custom Scalars tab.
SECTIONS = {
    "tutorial_head": ("head", "Progress"),
    "tutorial_path": ("path", "Path, at step"),
    "tutorial_network": ("network", "Batch step"),
    "accuracy_loop": ("tall", "Samples"),
}


def samples(page: str) -> list[str]:
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.S)


@contextlib.contextmanager
def tensorboard(folder: str) -> Iterator[str]:
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", folder, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            found = (re.search(r"http://localhost:\d+/", line) for line in server.stderr)
            yield next(filter(None, found))[0]
        finally:
            server.terminate()


def open_tab(page: Page, address: str) -> None:
    page.goto("about:blank")
    page.goto(address)
    page.wait_for_timeout(WAIT_MS)


def take_section(page: Page, address: str, name: str) -> None:
    run, title = SECTIONS[name]
    open_tab(page, f"{address}#custom_scalars&regexInput=^{run}$&_smoothingWeight=0")
    section = page.locator("tf-category-paginated-view", has_text=title).first
    page.locator("paper-checkbox", has_text="Ignore outliers").uncheck()
    for legend in section.locator(
        "#matches-title paper-icon-button, #matches-container paper-icon-button"
    ).all():
        legend.click()
    section.scroll_into_view_if_needed()
    page.wait_for_timeout(WAIT_MS)
    section.screenshot(path=DOCS / f"images/{name}.png")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": WIDTH, "height": 900})
        tutorial = "\n".join(samples("tutorial.md"))
        subprocess.run([sys.executable, "-c", tutorial], cwd=folder, check=True)
        with tensorboard(f"{folder}/runs") as address:
            open_tab(page, f"{address}#hparams")
            clip = {"x": 0, "y": 0, "width": WIDTH, "height": 330}
            page.screenshot(path=DOCS / "images/tutorial_hparams.png", clip=clip)
        (loop,) = (code for code in samples("monitoring.md") if "runs/tall" in code)
        code = f"{samples('tutorial.md')[0]}\n{loop}"
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        with tensorboard(f"{folder}/runs") as address:
            for name in SECTIONS:
                take_section(page, address, name)


if __name__ == "__main__":
    main()
