import math

import pytest

from fairminmax.decision.requirement import Requirement, check_positive, parse_requirements
from fairminmax.errors import InputError


@pytest.mark.parametrize("text", ["selection_rate<=.07", " Selection rate ≤ 7% "])
def test_spellings_of_one_requirement(text):
    (parsed,) = parse_requirements([text, "selection_rate <= 0.07"])
    assert parsed == Requirement("selection_rate", "<=", 0.07) == Requirement.parse(str(parsed))


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("selecton_rate <= 0.1", "Did you mean 'selection_rate'"),
        ("tpr >= 0.8", "Did you mean 'recall'"),
        ("demographic_parity_ratio >= 80", "write 0.8"),
        ("demographic_parity_ratio <= 0.8", "Write 'demographic_parity_ratio >= 0.8'"),
        ("recall > 0.8", "Write 'recall >= 0.8'"),
        ("recall >= nan", "from 0 to 1"),
        ("recall >= 0,8", "not a number"),
        ("recall >= 0.8, precision >= 0.5", "as a list"),
        ({"recall": 0.8}, "a figure's name"),
    ],
)
def test_a_faulty_requirement_gets_its_remedy(text, remedy):
    with pytest.raises(InputError, match=remedy):
        parse_requirements(text)


def test_a_bound_is_met_up_to_rounding_and_never_by_an_undefined_figure():
    gap = Requirement.parse("demographic_parity_difference <= 0.1")
    assert gap.is_met(0.8 - 0.7)
    assert not any(map(gap.is_met, [0.1001, math.nan, None]))


def test_only_accuracies_need_no_positive_class():
    check_positive(parse_requirements("worst_group_accuracy >= 0.5"), None)
    with pytest.raises(InputError, match="positive_label"):
        check_positive(parse_requirements("recall >= 0.5"), None)
