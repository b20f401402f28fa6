"""Saved models of formats 1 and 2, as the state that format 3 holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import safetensors


def upgraded(saved: dict[str, Any], content: bytes) -> dict[str, Any]:
    views = safetensors.deserialize(content)  # type: ignore[no-untyped-call]
    arrays = {name: _array(**view) for name, view in views}
    labels, options = saved["labels"], saved["options"]
    saved["labels"] = {
        "name": labels["name"],
        "classes": np.array(labels["classes"], labels["dtype"]),
    }
    if saved["format_version"] == 1:
        table = {"schema": saved["columns"], "feature_map": _within("features", arrays)}
        saved |= as_in_release_0_2(saved, options["tradeoff"], table)
    else:
        saved["encoder"] = _encoder(saved["inputs"], _within("inputs", arrays))
        saved["decision"] = _within("decision", arrays)
    weights = _within("network", arrays)
    if saved.get("ensemble"):
        predictor = _stack(saved, arrays)
    elif options["model"] == "own module":
        predictor = {"kind": "module", "module": weights}
    else:  # Safetensors does not keep the layers' order.
        order = sorted(
            weights, key=lambda name: (int(name.rpartition(".")[0] or 0), "bias" in name)
        )
        predictor = {"kind": "layers", "weights": {n: weights[n].astype(float) for n in order}}
    return {"options": options, "model": model_state(saved, predictor)}


def as_in_release_0_2(old: Mapping[str, Any], tradeoff: float, table: Any) -> dict[str, Any]:
    """What a model of release 0.1 lacks. All of those were networks on a table."""
    weights, schema = old["group_weights"], table["schema"]
    return {
        "encoder": {"table": table},
        "decision": {
            "tradeoffs": np.array([float(tradeoff)]),
            "costs": np.ones((1, 1, len(old["labels"]["classes"]))),
            "group_weights": np.array([list(weights.values())]),
            "threshold_costs": np.ones(0),
        },
        "tradeoff": float(tradeoff),
        "curve": [],
        "group_keys": {name: name for name in weights},  # That release recorded no keys.
        "column_notes": schema["notes"],
        "n_columns": len(schema["notes"]),
        "named": schema["named"],
        "notes": [],
        "certificate_scope": "It covers the linear model's training loss with the ridge.",
    }


def model_state(old: Mapping[str, Any], predictor: dict[str, Any]) -> dict[str, Any]:
    """The state of a `FittedModel`, from the flat values that release 0.2 had."""

    def part(*names: str) -> dict[str, Any]:
        return {name: old[name] for name in names}

    rules = dict(old["decision"])
    threshold = {"threshold_costs": rules.pop("threshold_costs")}
    return {
        "coders": part("labels", "small_groups") | {"cell_keys": old["group_keys"]},
        "predictor": predictor | part("encoder"),
        "decision": part("tradeoff", "curve") | {"rules": rules} | threshold,
        "training": part("ridge", "history", "certificate", "certificate_scope"),
        "description": part("column_notes", "n_columns", "named", "notes"),
    }


def _encoder(inputs: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    def reader(kind: str, described: Mapping[str, Any], part: str) -> dict[str, Any]:
        own = _within(part, arrays)
        return {"kind": kind, **described, **(own if kind == "sparse" else {"weights": own})}

    table, ngrams, others = inputs["table"], inputs.get("ngrams"), enumerate(inputs["others"])
    return {
        "table": table and {"schema": table, "feature_map": _within("table", arrays)},
        "others": [reader(each["kind"], each["encoder"], str(place)) for place, each in others],
        "ngrams": ngrams and reader("text", ngrams, "ngrams"),
        "mean": arrays["mean"],
        "scale": arrays["scale"],
        "sparse_width": inputs["sparse_width"],
    }


def _stack(saved: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    def family(role: str, kind: str) -> dict[str, Any]:
        own = _within(f"ensemble.{role}.{kind}", arrays)
        if kind == "classifier":
            own |= {"classifiers": [], "labels": saved["labels"]}
        return {"kind": kind, **({"folds": _trees(own)} if kind == "trees" else own)}

    label, group = ([family(r, kind) for kind in saved["ensemble"][r]] for r in ("label", "group"))
    head = {name: arrays[name] for name in ("blend", "intercepts")}
    return {
        "kind": "stack",
        "label_models": label,
        "group_models": {"families": group, "blend": arrays["ensemble.group_blend"]},
        "head": head | {"weights": _within("network", arrays)},
    }


def _trees(arrays: Mapping[str, Any]) -> list[dict[str, Any]]:
    folds: list[dict[str, Any]] = []
    while own := _within(str(len(folds)), arrays):
        ranks = {int(place): rank for place, rank in _within("ranks", own).items()}
        fold = {"columns": own["columns"], "classes": own["classes"], "ranks": ranks}
        folds.append(fold | {"ensemble": {"arrays": _within("nodes", own)}})
    return folds


def _within(part: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{part}."
    return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}


def _array(dtype: str, shape: list[int], data: bytes) -> Any:
    """Those formats were written by torch, and NumPy has no bfloat16: the top half of a float32."""
    if dtype == "BF16":
        return (np.frombuffer(data, "<u2").astype("<u4") << 16).view("<f4").reshape(shape)
    kind = "?" if dtype == "BOOL" else f"<{dtype[0].lower()}{int(dtype[1:]) // 8}"
    return np.frombuffer(data, kind).reshape(shape)
