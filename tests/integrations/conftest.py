import gc

import pytest

from tests.optim.loops.test_frameworks import reset_accelerate


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    gc.freeze()  # Each training run collects garbage, which takes longer than the run.
    yield
    gc.unfreeze()
    reset_accelerate()
