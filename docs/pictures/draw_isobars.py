"""Draws isobars.png beside this file: `python docs/pictures/draw_isobars.py [RUN]`.

RUN is ISOLTRAP's test_run455.csv, by default the copy that `make test-files` downloads.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from unlap_services.cli.main import main

PICTURE = Path(__file__).resolve().with_name("isobars.png")
DOWNLOAD = PICTURE.parents[2] / "public-files" / "isoltrap-events" / "test_run455.csv"
# The four times of ISOLTRAP's calibration sheet
SHEET = "formula,lap,tof_us\n39K,0,23.4224\n85Rb,0,34.5157\n39K,1000,15039.711\n85Rb,1000,22201.359\n"

if __name__ == "__main__":
    run = sys.argv[1] if sys.argv[1:] else str(DOWNLOAD)
    with TemporaryDirectory() as folder:
        sheet, lab, plot = (str(Path(folder, name)) for name in ("sheet.csv", "lab.toml", "plot.png"))
        Path(sheet).write_text(SHEET)
        main(["calibrate", sheet, "--out", lab])
        main(["identify", run, "--instrument", lab, "--laps", "1000", "--correct-drift", "--plot", plot])
        with Image.open(plot) as drawn:
            small = drawn.convert("RGB").reduce(2)
        small.quantize(256, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)
