import jax
import pytest


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64():
        yield
