import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def corpus():
    """The folder of public topologies."""
    if not os.environ.get("QOSROUTED_CORPUS"):
        pytest.skip("QOSROUTED_CORPUS does not name a folder of public topologies")
    return Path(os.environ["QOSROUTED_CORPUS"]).resolve()
