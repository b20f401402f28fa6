"""Every kind of estimator that release 0.2 (commit f813568) stored in fixtures/release_0_2.

That release fitted them on these tasks, so the files can never be regenerated. The backbone is a
tiny random BERT, which the stored models name by its path from the fixtures' folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from torch import nn

from fairminmax import MinMaxClassifier

FOLDER = Path(__file__).parent / "fixtures" / "release_0_2"
ROWS = pd.read_csv(FOLDER / "rows.csv")
TUNING = {"text": "remark", "backbone": "tiny_bert", "fine_tune": True, "max_steps": 4}
OPTIONS = {
    "default": {"certify": True},
    "three_classes": {},
    "overlap": {"overlap": True},
    "sparse": {},
    "linear": {"model": "linear", "certify": True},
    "mlp": {"model": "mlp", "hidden_layer_sizes": (8,)},
    "module": {"model": nn.Linear},
    "bfloat16_module": {"model": nn.Linear},
    "classifier": {"model": LogisticRegression()},
    "frozen": {},
    "ngrams": {"text": "remark", "backbone": "ngrams"},
    "backbone": {"text": "remark", "backbone": "tiny_bert"},
    "fine_tuned": TUNING,
    "images": {"image": "photo", "backbone": "timm/resnet18.a1_in1k"},
}


def task(kind):
    """Features, labels and groups."""
    rows = ROWS[:48] if kind == "images" else ROWS
    X, y, income = rows.drop(columns=["sex", "repaid"]), rows.repaid, rows.income.fillna(50)
    if "text" in OPTIONS[kind]:
        X = X.assign(remark=np.where(income > 50, "pays on time", "often late"))
    if kind == "images":
        X = pd.DataFrame({"photo": [Image.new("L", (8, 8), int(v) // 10 * 30) for v in income]})
    if kind == "frozen":
        X = income.to_frame()
    if kind == "sparse":
        from scipy import sparse

        X = sparse.csr_array(np.eye(10)[(income // 10).astype(int)])
    if kind == "three_classes":
        y = y.where(rows.index % 4 > 0, "open")
    return X, y, rows[["sex", "city"]] if kind == "overlap" else rows.sex


def own_model(kind):
    """What has to be given to `load_model` again."""
    if kind == "frozen":
        return FrozenEstimator(LogisticRegression().fit(*task(kind)[:2]))
    return nn.Linear if "module" in kind else None


def fitted(kind, **options):
    X, y, group = task(kind)
    options |= {"model": own_model(kind)} if kind == "frozen" else {}
    options |= {"min_group_size": 5} if kind == "images" else {}
    return MinMaxClassifier(**OPTIONS[kind], **options).fit(X, y, sensitive_features=group)


def answers(model, kind):
    X = task(kind)[0][:6]
    variants = model, model.with_tradeoff(0.5), model.with_moved_threshold()
    parts = [each.predict_proba(X) for each in variants]
    parts += [model.predict_calibrated_proba(X), model.predict_joint_proba(X)]
    numbers = np.concatenate([part.ravel() for part in parts]).tolist()
    return [model.tradeoff_, model.ridge_, *model.group_weights_.values(), *numbers]
