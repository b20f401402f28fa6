"""Run `fairminmax train adult`, for the README's picture and the output in Getting started."""

import io
import re
import textwrap
from pathlib import Path

from rich.console import Console

from benchmarks.estimator_scale import train_adult
from fairminmax.reporting import Report, plot_group_accuracy, print_report
from fairminmax.reporting.tables import models

DOCS = Path(__file__).parents[1] / "docs"


def printed_results(report: Report) -> str:
    """The command's first table, and its finding."""
    output = io.StringIO()
    print_report(report, Console(file=output, width=90, color_system=None))
    text = "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())
    table = text[text.index("Test accuracy by group") :].split("\n\n")[0]
    return f"{table}\n\n{textwrap.fill(report.summary, 90)}\n"


def main() -> None:
    _, report = train_adult()
    titled = {
        f"{title}: {test.accuracy:.1%} overall": test for title, test in models(report).items()
    }
    plot_group_accuracy(titled).savefig(DOCS / "images" / "result.png", dpi=110)
    page, block = DOCS / "getting-started.md", f"```text\n{printed_results(report)}```"
    page.write_text(
        re.sub(r"(?s)```text\n.*?```", lambda _: block, page.read_text("utf-8")), "utf-8"
    )


if __name__ == "__main__":
    main()
