"""A comparison of methods as words, pictures and a page."""

import base64
import io
from typing import TYPE_CHECKING

import numpy as np
from jinja2 import Environment
from numpy.typing import NDArray
from PIL import Image

if TYPE_CHECKING:
    from laminoscan.comparison import Comparison, Trial

_MOST_PIXELS = 768
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{{ found.scan_name }}: methods compared</title>
<style>
body { font: 15px system-ui, sans-serif; margin: 2em; color: #1b2430 }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)); gap: 1.5em }
figure { margin: 0 } img { width: 100%; image-rendering: pixelated } p, small { color: #526071 }
</style>
<h1>{{ found.scan_name }}</h1>
<p>Each picture is {{ "%.4g" % found.grid.size_mm[0] }} mm wide, in its own grey scale: the x-y slice at
z = {{ "%.3g" % found.through_mm[1] }} mm, and below it the x-z slice at y = {{ "%.3g" % found.through_mm[0] }} mm.
SNR is the mean over the standard deviation in sound material. A blurred volume has a high one too, so read it beside
the residual, the root mean square of measured less computed line integrals.</p>
<main>{% for trial, figures, png in trials %}
<figure><b>{{ trial.name }}</b><br><small>{{ figures }}</small>
<img alt="" src="data:image/png;base64,{{ png }}"></figure>
{% endfor %}</main></html>
"""


def figures_of(trial: "Trial") -> str:
    level = "" if trial.true_attenuation else ", no true attenuation"
    return f"{trial.seconds:.2g} s, SNR {trial.snr:.1f}, residual {trial.residual:.2g}{level}"


def picture_of(trial: "Trial") -> NDArray[np.uint8]:
    """Both slices in one window, one above the other."""
    above, side = trial.slices
    low, high = np.percentile(np.vstack(trial.slices), [0.05, 99.95])
    gap = np.full((max(len(above) // 50, 1), above.shape[1]), high)
    return np.rint(255 * np.clip((np.vstack([above, gap, side]) - low) / max(high - low, 1e-30), 0, 1)).astype(np.uint8)


def comparison_page(found: "Comparison") -> str:
    trials = [(trial, figures_of(trial), _png(picture_of(trial))) for trial in found.trials]
    return Environment(autoescape=True).from_string(_PAGE).render(found=found, trials=trials)


def _png(grey: NDArray[np.uint8]) -> str:
    image, file = Image.fromarray(grey), io.BytesIO()
    image.thumbnail((_MOST_PIXELS, _MOST_PIXELS))
    image.save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode("ascii")
