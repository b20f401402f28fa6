import pytest

from tests.optim.loops.test_frameworks import reset_accelerate


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    reset_accelerate()
