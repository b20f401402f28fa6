"""The estimator's names, which `fairminmax.training` offers too."""

from fairminmax.estimator.classifier import MinMaxClassifier as MinMaxClassifier
from fairminmax.estimator.saving import load_model as load_model
from fairminmax.estimator.saving import save_model as save_model
from fairminmax.estimator.scorer import worst_group_scorer as worst_group_scorer
