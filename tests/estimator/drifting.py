"""Rows whose rule is known, and can be made to drift."""

import numpy as np
import pandas as pd


def rows(count, seed, shift=0.0, noise=0.0, groups=("F", "M"), classes=2):
    """`shift` moves the first group's rule, and `noise` is its part of random labels."""
    rng = np.random.default_rng(seed)
    place = rng.integers(len(groups), size=count)
    X = pd.DataFrame(rng.normal(size=(count, 3)), columns=["income", "debt", "height"])
    X["height"] += 2.0 * place
    logit = 2 * X.income - X.debt - 1 + place + shift * (place == 0) + rng.logistic(size=count)
    y = np.digitize(logit, [0, 2][: classes - 1])
    y = np.where((place == 0) & (rng.random(count) < noise), rng.integers(classes, size=count), y)
    labels = pd.Series(np.array(["no", "yes", "yes, twice"])[y], name="repaid")
    return X, labels, pd.Series(np.array(groups)[place], name="sex")
