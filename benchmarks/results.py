"""Measure everything and write docs/results.md. Name sections to redo only those."""

import argparse
import os
import platform
import re
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from fairminmax._support.files import atomic_file

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
# Each of these modules has a `section()`, which returns the Markdown for its marker on the page,
# or `parts()`, which returns that of several.
MODULES = (
    "ablation",
    "sweeps",
    "requirements",
    "streams",
    "simulations",
    "decision_speed",
    "images",
    "text",
    "own_loop",
    "own_loop_text",
    "convergence",
    "mechanisms",
    "step_cost",
    "logging_cost",
    "solver_speed",
    "metrics_speed",
    "subgroup_search",
    "estimator_scale",
    "serving",
)
SECTIONS = ("tables", "easy", *MODULES)


def measure(section: str, resume: bool, skip: list[str]) -> dict[str, str]:
    """The section's parts, by the names of their markers."""
    if section in MODULES:
        module = import_module(f"benchmarks.{section}")
        return module.parts() if hasattr(module, "parts") else {section: module.section()}
    from benchmarks.suite import easy_table_figures, real_table_figures

    return easy_table_figures(resume) if section == "easy" else real_table_figures(resume, skip)


def machine() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    processor = named[1] if named else platform.processor()
    libraries = "torch", "scikit-learn", "fairlearn", "oxonfair", "cvxpy"
    software = ", ".join(f"{name} {version(name)}" for name in libraries)
    return (
        f"Measured on {os.cpu_count()} cores of {processor}, with Python "
        f"{platform.python_version()}, {software}."
    )


def filled(page: str, parts: dict[str, str]) -> str:
    """The page holds each part between `<!-- name -->` and `<!-- end -->`."""
    for name, text in parts.items():
        start = page.index(f"<!-- {name} -->") + len(f"<!-- {name} -->")
        page = f"{page[:start]}\n\n{text.strip()}\n\n{page[page.index('<!-- end -->', start) :]}"
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument(
        "--resume", action="store_true", help="keep the tables' predictions from an earlier run"
    )
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="METHOD", help="such as linear or '*_known'"
    )
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"There is no section {unknown.pop()!r}. Choose from {', '.join(SECTIONS)}.")
    for section in given.sections or SECTIONS:
        parts = measure(section, given.resume, given.skip) | {"machine": machine()}
        with atomic_file(PAGE) as scratch:
            scratch.write_text(filled(PAGE.read_text("utf-8"), parts), "utf-8")


if __name__ == "__main__":
    main()
