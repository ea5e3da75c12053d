"""Filling in a template. Whatever comes from the user is escaped."""

import base64
import datetime
import io
from typing import Any

import jinja2
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from fkjax.plots.style import save
from fkjax.runtime.machine import versions
from fkjax.wording.naming import capitalised


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fkjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"embedded": _embedded, "heading": capitalised}
    environment.tests["table"] = lambda part: isinstance(part, pd.DataFrame)
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
    return environment.get_template(template).render({"versions": versions(), "now": now} | values)


def _embedded(figure: Figure) -> str:
    """Letters that the plots' font lacks are left for the reader's browser to draw."""
    kind, buffer = "png", io.BytesIO()
    if not save(figure, buffer, format="png", dpi=140):
        kind, buffer = "svg+xml", io.BytesIO()
        with rc_context({"svg.fonttype": "none"}):
            save(figure, buffer, format="svg")
    return f"data:image/{kind};base64," + base64.b64encode(buffer.getvalue()).decode()
