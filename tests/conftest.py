import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from jaxreserve.models.registry import MODELS

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

os.environ["JAXRESERVE_CACHE"] = "off"  # no test reads or fills the user's own cache


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    """A model that one test registers is gone by the next."""
    monkeypatch.setattr(MODELS, "_models", dict(MODELS))


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return folder
