"""Fixtures that several test files share."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """Give the folder of real data, or skip."""
    folder = os.environ.get("MNE_ANISBEM_TEST_DATA")
    if not folder:
        pytest.skip("MNE_ANISBEM_TEST_DATA is not set")
    return Path(folder).resolve()
