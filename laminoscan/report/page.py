"""The report as one HTML page that needs no other file and no network. Only its slice viewer needs a script."""

import base64
import hashlib
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined

from laminoscan.report.blocks import Content
from laminoscan.report.content import describe
from laminoscan.report.drawings import OUTSIDE
from laminoscan.report.model import Report
from laminoscan.report.pictures import StoredVolume
from laminoscan.report.viewer import viewer_data
from laminoscan.volume import Volume


def render_page(report: Report, volume: Volume | StoredVolume, content: Content | None = None) -> str:
    """Pass `content` to share it with the PDF, or to show decisions."""
    script = (files("laminoscan.report") / "templates" / "viewer.js").read_text(encoding="utf-8")
    template = _templates().get_template("report.html")
    return template.render(
        content=content or describe(report, volume),
        viewer=viewer_data(report, volume),
        script=script,
        script_sha256=base64.b64encode(hashlib.sha256(script.encode("utf-8")).digest()).decode("ascii"),
    )


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("laminoscan.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(at="{:.1f}".format, kind=lambda item: type(item).__name__)
    templates.globals.update(outside=OUTSIDE)
    return templates
