"""Simulate `audit --find-groups`: how often it invents a subgroup, and how often it finds one."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.harness import markdown
from fairminmax.evaluation.subgroups.finding import SubgroupSearch, find_subgroups

ERROR, FALL = 0.2, 0.15
# Each holds about 5% of the rows. The search is not told of the cuts.
PLANTED: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "One category": lambda t: t.town == "town 3",
    "A category and a threshold": lambda t: (t.region == "north") & (t.age > 67),
    "Two thresholds": lambda t: (t.income <= 27_000) & (t.x0 > 0.8),
    "A category and a range": lambda t: (t.region == "east") & t.age.between(33, 44),
}


def people(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "age": rng.integers(18, 80, rows),
            "income": rng.lognormal(10.5, 0.4, rows).round(),
            "sex": rng.choice(["F", "M"], rows),
            "region": rng.choice(["north", "east", "south", "west"], rows),
            "town": rng.choice([f"town {k}" for k in range(20)], rows),
            **{f"x{k}": rng.normal(size=rows) for k in range(5)},
        }
    )


def audited(seed: int, planted: str | None, rows: int = 10_000) -> tuple[SubgroupSearch, bool]:
    """One search, and whether its first rule names only columns of the planted subgroup."""
    rng = np.random.default_rng(seed)
    table = people(rng, rows)
    labels = pd.Series(np.where(rng.random(rows) < 0.2 + 0.3 * (table.sex == "M"), "yes", "no"))
    inside = PLANTED[planted](table).to_numpy() if planted else np.zeros(rows, dtype=bool)
    search = find_subgroups(table, rng.random(rows) < ERROR + FALL * inside, labels)
    if not planted or not search.found:
        return search, False
    true = {name for name in table if name in PLANTED[planted].__code__.co_names}
    return search, {name for name in table if name in search.found[0].rule} == true


def section(audits: int = 50) -> str:
    """The share of simulated audits with a finding."""
    lines = [["Planted subgroup", "Audits", "Something is found", "With just the right columns"]]
    for planted in (None, *PLANTED):
        runs = [audited(seed, planted) for seed in range(audits * (1 if planted else 4))]
        found, right = np.mean([(bool(search.found), right) for search, right in runs], axis=0)
        named = f"{right:.0%}" if planted else ""
        lines.append([planted or "None", str(len(runs)), f"{found:.1%}", named])
    return markdown(lines)


if __name__ == "__main__":
    print(section())
