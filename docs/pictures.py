"""Renews ``docs/pictures`` from the tutorials' figures: ``python docs/pictures.py``."""

import io
import runpy
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).parents[1]
FIGURES = {
    "lynx-hare": ("4_lynx_and_hare", -1),
    "two-modes": ("5_two_modes", 0),
    "doses": ("6_doses_and_populations", 0),
}

if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    for name, (tutorial, place) in FIGURES.items():
        pyplot.close("all")
        runpy.run_path(str(ROOT / "tutorials" / f"{tutorial}.py"))
        pyplot.figure(pyplot.get_fignums()[place]).savefig(full := io.BytesIO(), dpi=90)
        Image.open(full).convert("RGB").quantize(128).save(ROOT / "docs" / "pictures" / f"{name}.png", optimize=True)
