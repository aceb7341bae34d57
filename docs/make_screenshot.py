"""Makes dashboard.png from a live run of Bologna: python -m docs.make_screenshot"""

import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image

from tests import needs
from tests.browser import Dashboard, chromium, feeding
from tests.running import Served, until

MINUTES = 18
LOOK = {"viewport": {"width": 1360, "height": 836}, "color_scheme": "dark", "reduced_motion": "no-preference"}


def screenshot(folder: Path) -> bytes:
    city = shutil.copytree(needs.shared("data/bologna"), folder / "city", copy_function=shutil.copyfile)
    city.chmod(0o755)
    with (
        chromium() as browser,
        Served(folder, "--extra", "wear", "--by-fuel", "--by-stage") as served,
        feeding(served, city / "run.sumocfg", "Bologna", pace=30),
    ):
        until(lambda: (served.status("Bologna").get("clock_s") or 0) > 60 * MINUTES, 900)
        with Dashboard(browser, served.url, "span=300", **LOOK) as dashboard:
            pixels = until(dashboard.coloured)
            brightest = max(
                pixels[len(pixels) // 8 : len(pixels) // 3], key=lambda pixel: pixel["r"] + pixel["b"]
            )
            dashboard.map.hover(position={"x": brightest["x"], "y": brightest["y"]})
            dashboard.page.wait_for_selector(".timeline .swatch")
            return dashboard.page.screenshot()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        picture = Image.open(io.BytesIO(screenshot(Path(scratch)))).convert("RGB")
    few_colours = picture.quantize(256, Image.Quantize.MEDIANCUT, kmeans=3)
    few_colours.save(Path(__file__).with_name("dashboard.png"), optimize=True)
