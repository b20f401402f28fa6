"""A report as one HTML file that needs nothing else."""

import base64
import io
import os
import warnings
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from fairminmax._support.files import atomic_file
from fairminmax._support.text import printable
from fairminmax.reporting import plots, requirements, sentences, tables
from fairminmax.reporting.report import Report, summary_sentences

# Text stays text, so the browser finds glyphs that matplotlib's fonts lack. The salt makes the
# same report give the same bytes.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "fairminmax"}
# More would push the findings and the warnings many screens down. The rest are a click away.
_GROUPS_IN_VIEW = 20


def write_html(report: Report, path: str | os.PathLike[str]) -> None:
    """Write a report as one HTML page that needs no script and no network, whole or not at all.

    Args:
        report: What a run or an audit found.
        path: The file to write. Its folder is made if need be.

    >>> import tempfile
    >>> from fairminmax.evaluation import group_metrics
    >>> from fairminmax.reporting import DataDescription
    >>> metrics = group_metrics([1, 0, 1, 0], [1, 0, 0, 0], ["a", "a", "b", "b"])
    >>> report = Report(data=DataDescription("loans.csv", "repaid", ["region"]), test=metrics)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_html(report, f"{folder}/report.html")
    ...     os.listdir(folder)
    ['report.html']
    """
    page = render_html(report)
    with atomic_file(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def render_html(report: Report) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_spell_out_controls,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html").render(
        report=report,
        summary=summary_sentences(report),
        tables=tables,
        requirements=requirements,
        sentences=sentences,
        pictures=_pictures(report),
        in_view=_GROUPS_IN_VIEW,
    )


def _spell_out_controls(value: Any) -> Any:
    return value if hasattr(value, "__html__") else printable(str(value))


def _pictures(report: Report) -> dict[str, str]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        models = tables.models(report) if report.ordinary_test else report.test
        figures = {"accuracy": plots.plot_group_accuracy(models, max_groups=_GROUPS_IN_VIEW)}
        if report.weights and report.weights.steps:
            figures["weights"] = plots.plot_weights(report.weights)
        if report.tradeoff_curve:
            figures["tradeoff"] = plots.plot_tradeoff(
                report.tradeoff_curve, chosen=report.tradeoff, baselines=tables.baselines(report)
            )
        if report.updates and report.updates.groups_to_draw(1):
            figures["updates"] = plots.plot_updates(report.updates)
        for place, result in enumerate(report.requirements):
            if len(result.curve) > 1:
                figures[f"bound {place}"] = plots.plot_bounds(result)
        return {name: _data_uri(figure) for name, figure in figures.items()}


def _data_uri(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
