"""Saves the theory's drawings in one style, as small PNG files beside this script."""

from collections.abc import Callable
from pathlib import Path

from matplotlib import rcParams
from matplotlib.figure import Figure
from PIL import Image


def save_drawings(*drawings: Callable[[], Figure], dpi: int, colours: int) -> None:
    """Save each figure under the name of the function that draws it."""
    rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "axes.titlelocation": "left"})
    rcParams["axes.titlesize"] = 11
    for draw in drawings:
        path = Path(__file__).with_name(f"{draw.__name__}.png")
        draw().savefig(path, dpi=dpi)
        Image.open(path).convert("RGB").quantize(colours).save(path, optimize=True)  # a third of the size
