"""One HTML file that opens offline: charts are inline SVG, and there are no scripts."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

import jinja2

from flexwright._report.charts import charts_of
from flexwright._report.drawing import Chart
from flexwright._results.record import ResultRecord, costs_otherwise_under_ac
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.reading import described


def render_page(template: str, **values: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = lambda value, digits=2: "–" if value is None else f"{value + 0.0:,.{digits}f}"
    environment.filters["svg"] = _svg
    environment.filters["described"] = described
    return environment.get_template(template).render(**values)


def _svg(chart: Chart) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    buffer = io.StringIO()
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": chart.title, "font.size": 9}
    with matplotlib.rc_context(style), warnings.catch_warnings(action="ignore"):  # the browser has the glyphs
        figure = Figure(figsize=(5.6, 3.1))
        chart.draw(figure.add_axes((0.125, 0.15, 0.85, 0.74)))
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = buffer.getvalue()
    return text[text.index("<svg") :]


def render_report(result: ResultRecord) -> str:
    charts = list(charts_of(result))
    return render_page("report.html", result=result, charts=charts, has_two_costs=costs_otherwise_under_ac(result))


def figure_of(result: ResultRecord) -> Any:
    from matplotlib import pyplot

    if not (charts := list(charts_of(result))):
        raise InputError(f"this result ({result.status}) has no schedule over time to plot. See its `variables`.")
    rows = (len(charts) + 1) // 2
    figure = pyplot.figure(figsize=(13, 3.9 * rows))
    for chart, panel in zip(charts, figure.subfigures(rows, 2, squeeze=False).flat, strict=False):
        panel.suptitle(chart.title.replace("$", r"\$"), fontweight="bold", y=0.99)
        chart.draw(panel.add_axes((0.13, 0.15, 0.82, 0.68)))
    return figure
