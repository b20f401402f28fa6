"""Estimators that releases 0.1 and 0.2 pickled, as the state that a pickle holds now.

Those pickles name private classes. The ones that are gone become the inert stand-ins below, and
pickle gives the others their old attributes, whatever the class holds today.
"""

from copy import copy
from types import SimpleNamespace
from typing import Any

import numpy as np

from fairminmax._compat.saved_models import as_in_release_0_2, model_state
from fairminmax._support.state import to_state
from fairminmax.decision.decision import CurvePoint as CurvePoint
from fairminmax.estimator.classifier import MinMaxClassifier as MinMaxClassifier
from fairminmax.groups.raw_columns import as_array
from fairminmax.models.cross_fitting.linear import LinearModels as LinearModels
from fairminmax.models.cross_fitting.linear import NgramModels as NgramModels
from fairminmax.models.cross_fitting.tree_ensemble import TreeEnsemble as TreeEnsemble
from fairminmax.models.cross_fitting.trees import FoldTrees as FoldTrees
from fairminmax.models.cross_fitting.trees import TreeModels as TreeModels
from fairminmax.models.own_classifier import ClassifierModels as ClassifierModels

Outcome = Description = Decision = SimpleNamespace
NetworkPredictor = StackedPredictor = CrossFittedEnsemble = SimpleNamespace


def upgraded(old: dict[str, Any]) -> dict[str, Any]:
    private = "_schema", "_features", "_labels", "_outcome", "_description", "_costs"
    state = {name: value for name, value in old.items() if name not in private}
    state.pop("_sklearn_version", None)
    state.pop("network_", None)
    fitted = _of_0_1(old) if "_schema" in old else _of_0_2(old) if "_outcome" in old else None
    return state | {"_format_version": 3, "_fitted": fitted}


def _of_0_1(old: dict[str, Any]) -> dict[str, Any]:
    names = "group_weights", "small_groups", "ridge", "history", "certificate"
    flat = to_state({name: old[f"{name}_"] for name in names} | {"labels": old["_labels"]})
    flat |= as_in_release_0_2(flat, old["tradeoff"], _table(old["_schema"], old["_features"]))
    return model_state(flat, _network(old["network_"], isinstance(old["model"], str)))


def _of_0_2(old: dict[str, Any]) -> dict[str, Any]:
    outcome, predictor = old["_outcome"], old["_outcome"].predictor
    flat = to_state(vars(outcome) | vars(old["_description"]))
    flat |= {"decision": vars(outcome.decision), "encoder": _encoder(predictor.encoder)}
    if ensemble := getattr(predictor, "ensemble", None):
        head = {"blend": predictor.blend, "intercepts": predictor.intercepts}
        fields = {
            "kind": "stack",
            "label_models": ensemble.label_models,
            "group_models": {"families": ensemble.group_models, "blend": ensemble.group_blend},
            "head": head | {"weights": _arrays(predictor.network.state_dict())},
        }
    else:
        fields = _network(predictor.network, predictor.takes_sparse)
    held_out = {"held_out_rows": outcome.held_out_rows, "held_out_joint": outcome.held_out_joint}
    return model_state(flat, to_state(fields)) | held_out


def _network(network: Any, built_in: bool) -> dict[str, Any]:
    if not built_in:
        return {"kind": "module", "module": network}
    weights = _arrays(network.state_dict())
    return {"kind": "layers", "weights": {n: a.astype(np.float64) for n, a in weights.items()}}


def _encoder(encoder: Any) -> dict[str, Any]:
    others, table = [copy(each) for each in encoder.others], encoder.table
    for each in others:
        each.tuned_weights = _arrays(getattr(each, "tuned_weights", {}))
    table = table and _table(table.schema, table.feature_map)
    state: dict[str, Any] = to_state(vars(encoder) | {"table": table, "others": others})
    return state


def _table(schema: Any, feature_map: Any) -> dict[str, Any]:
    return {"schema": schema.to_dict(), "feature_map": _arrays(feature_map._buffers)}


def _arrays(tensors: Any) -> dict[str, Any]:
    return {name: as_array(tensor) for name, tensor in tensors.items()}
