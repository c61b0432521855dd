"""Pages of HTML that need no other file."""

import base64
import io
from datetime import UTC, datetime
from typing import Any

import jinja2
from matplotlib.figure import Figure

from crowdsource_core import __version__
from crowdsource_core.io.outputs import MAKER

_NARROWEST = 560  # pixels


def rendered(template: str, **values: Any) -> bytes:
    loader = jinja2.PackageLoader(__package__, "")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    made = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC by {MAKER} {__version__}"
    return templates.get_template(template).render(made=made, **values).encode(errors="backslashreplace")


def embedded(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def embedded_figure(figure: Figure, dpi: int = 100) -> str:
    dpi = max(dpi, round(_NARROWEST / figure.get_figwidth()))
    figure.savefig(image := io.BytesIO(), format="png", dpi=dpi, metadata={"Software": None})
    return embedded(image.getvalue(), "png")
