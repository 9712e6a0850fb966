"""The tutorials' pictures: what their commands drew, and screenshots of what they opened."""

import io
import shutil
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

from browsing import visit

_WIDTH = 1200  # in pixels


def smaller(png):
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image = image.crop((2, 0, *image.size))  # a Bokeh plot can leave stray pixels in its first column
    image.thumbnail((_WIDTH, 2 * _WIDTH), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.FASTOCTREE).save(stream := io.BytesIO(), "png", optimize=True)
    return stream.getvalue()


@contextmanager
def _tab():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(viewport={"width": _WIDTH, "height": 900})


@dataclass
class Pictures:
    folder: Path

    def of_air(self):
        self._save("air-peaks.png", Path("peaks.png").read_bytes())
        with _tab() as tab:
            tab.goto(Path("ions.html").resolve().as_uri())
            self._shoot("air-ions.png", tab, full_page=True)
            self._save("air-summary.png", tab.locator(".bk-Figure").nth(2).screenshot())  # for the README

    def of_the_site(self, url):
        mouse = datetime.fromisoformat("2025-05-20T09:20Z").timestamp()
        with _tab() as tab:
            visit(tab, f"{url}/fluxes?chamber=fertilized")
            self._shoot("season-fertilized.png", tab)
            visit(tab, f"{url}/fluxes?chamber=control&closure={mouse}")
            self._shoot("season-control.png", tab)

    def _shoot(self, name, tab, **options):
        tab.wait_for_selector("canvas")
        tab.wait_for_timeout(4000)  # for the labels, which are placed after the plots
        self._save(name, tab.screenshot(**options))

    def _save(self, name, png):
        (self.folder / name).write_bytes(smaller(png))
