"""Photograph the tutorial's pages into docs/images. Run its commands first. It needs Chromium."""

import argparse
import io
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

IMAGES = Path(__file__).parents[1] / "docs" / "images"
PARTS = {
    "answers": ("sub-05.html", "#summary table"),
    "carpets": ("sub-05.html", "img[alt*=carpets]"),
    "findings": ("group.html", "#summary ul"),
    "people": ("group.html", ".row:has(img[alt^='Each person'])"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the tutorial's study/out")
    out = parser.parse_args().out.resolve()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(offline=True).new_page()
        for name, (file, selector) in PARTS.items():
            page.goto((out / file).as_uri())
            picture = Image.open(io.BytesIO(page.locator(selector).first.screenshot()))
            picture.convert("RGB").quantize(128).save(
                IMAGES / f"tutorial_{name}.png", optimize=True
            )


if __name__ == "__main__":
    main()
