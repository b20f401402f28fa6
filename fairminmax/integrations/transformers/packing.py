"""Batches in which a collator has joined all rows into one sequence."""

from collections.abc import Mapping
from typing import Any

from torch.nn.utils.rnn import pad_sequence

from fairminmax.errors import InputError
from fairminmax.integrations.tasks import RowValues


def by_row(values: RowValues, inputs: Mapping[str, Any], n_rows: int) -> RowValues:
    """`values` with a row for each of the data set's rows. Each starts the positions anew."""
    if len(values.values) == n_rows:
        return values
    positions, lengths = inputs.get("position_ids"), []
    if positions is not None and positions.ndim == 2 and values.values.ndim == 2:
        starts = (positions[0] == positions[0, 0]).nonzero().flatten().tolist()
        ends = [*starts[1:], values.values.shape[1]]
        lengths = [end - start for start, end in zip(starts, ends, strict=True)]
    if len(values.values) != 1 or len(lengths) != n_rows:
        raise InputError(
            f"The collator turned {n_rows} rows into {len(values.values)}, so the losses cannot be "
            "given to the rows' groups. Use one that pads, such as DataCollatorForSeq2Seq, or "
            "DataCollatorWithFlattening with its position_ids."
        )
    return RowValues(*(pad_sequence(each[0].split(lengths), batch_first=True) for each in values))
