"""The two guarantees, tried on rows whose population is known: alerts, and `confidence`."""

import warnings
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from benchmarks.harness import in_parallel, markdown
from fairminmax import MinMaxClassifier, group_metrics
from fairminmax.decision.requirement import Requirement
from fairminmax.errors import InputError

STREAMS, STREAM_ROWS, FITS = 40, 20_000, 40
WATCHED = "equalized_odds_difference <= 0.02"
# A requirement, the rows of a fit, and the smallest group's part of them.
CASES = (
    ("selection_rate <= 0.2", 2000, 0.3),
    ("worst_group_recall >= 0.8", 4000, 0.05),
    ("demographic_parity_difference <= 0.08", 12_000, 0.3),
    ("demographic_parity_ratio >= 0.7", 12_000, 0.05),
)


def people(rng: Any, count: int, small: float = 0.3) -> tuple[Any, Any, Any]:
    """Two groups with different base rates, which one feature partly tells apart."""
    group = (rng.random(count) < small).astype(int)
    X = rng.normal(size=(count, 3)) + np.outer(group, [0, 0, 2])
    return (
        X,
        (2 * X[:, 0] - X[:, 1] - 1.5 * group + rng.logistic(size=count) > 0).astype(int),
        group,
    )


def _fitted(X: Any, y: Any, group: Any, **options: Any) -> MinMaxClassifier:
    warnings.simplefilter("ignore")
    return MinMaxClassifier(max_steps=12, **options).fit(X, y, sensitive_features=group)


def alert_figures(fit_rows: int) -> list[str]:
    """Every stream has a fit of its own. In a fall, the answers in the worst cell get worse."""
    false_alerts, delays, smallest, held_out = np.zeros(2, dtype=int), [], [], []
    for seed in range(STREAMS):
        rng = np.random.default_rng(seed)
        model = _fitted(*(first := people(rng, fit_rows)))
        X, y, group = people(rng, STREAM_ROWS)
        for place, each in enumerate([copy(model), model.with_requirements(WATCHED)]):
            false_alerts[place] += bool(each.partial_fit(X, y, sensitive_features=group).alerts_)
        worst = int(np.argmin([promise.accuracy for promise in model.promises_]))
        in_cell, answers = 2 * group + y == worst, model.predict(X)
        spoilt = in_cell & (rng.random(len(y)) < 0.1 / np.mean((answers == y)[in_cell]))
        fallen = copy(model).partial_fit(
            X, y, sensitive_features=group, answers=np.where(spoilt, 1 - y, answers)
        )
        delays.append(in_cell[: fallen.alerts_[0].row].sum() if fallen.alerts_ else np.inf)
        smallest.append(model.promises_[worst].smallest_fall)
        held_out.append(np.sum(2 * first[2] + first[1] == worst))
    delay = np.median(delays)
    return [
        f"{fit_rows:,} ({np.median(held_out):,.0f})",
        *(f"{count} of {STREAMS}" for count in false_alerts),
        f"{100 * np.median(smallest):.1f}",
        f"{np.mean(np.isfinite(delays)):.0%}",
        f"{delay:,.0f}" if np.isfinite(delay) else "",
    ]


def confidence_figures(text: str, n_rows: int, small: float) -> list[str]:
    requirement, everyone = (
        Requirement.parse(text),
        people(np.random.default_rng(10**6), 100_000, small),
    )
    found: dict[Any, list[tuple[bool, float]]] = {None: [], 0.95: []}
    for seed in range(FITS):
        model = _fitted(*people(np.random.default_rng(seed), n_rows, small), tradeoff=0)
        variants = {}
        for confidence in found:
            with suppress(InputError):  # The rows are too few.
                variants[confidence] = model.set_params(confidence=confidence).with_requirements(
                    text
                )
        for confidence, chances in zip(
            variants, model.predict_variants(everyone[0], [*variants.values()]), strict=True
        ):
            metrics = group_metrics(everyone[1], chances.argmax(1), everyone[2])
            found[confidence].append(
                (not requirement.is_met(getattr(metrics, requirement.name)), metrics.accuracy)
            )
    figures = [
        f"{sum(b for b, _ in each)} ({100 * np.mean([a for _, a in each]):.1f})"
        for each in found.values()
    ]
    return [
        f"`{text}`",
        f"{n_rows:,} ({n_rows * small:,.0f})",
        *figures,
        str(FITS - len(found[0.95])),
    ]


def parts() -> dict[str, str]:
    alerts = ["Rows of the fit (in the worst cell)", "False alerts", "With equal odds required"]
    alerts += ["Smallest fall, points", "A fall of 10 is seen", "After the cell's rows"]
    confidence = ["Requirement", "Rows (in the small group)", f"Broken in {FITS} fits (accuracy)"]
    confidence += ["With `confidence=0.95`", "Refused"]
    return {
        "alerts": markdown([alerts, *in_parallel(alert_figures, [(2000,), (20_000,)])]),
        "confidence": markdown([confidence, *in_parallel(confidence_figures, CASES)]),
    }
