import os

import pytest

from queues import cancel_all


@pytest.fixture(scope="session", autouse=True)
def _on_the_test_cluster():
    if not os.environ.get("BRANT_TEST_CLUSTER"):
        pytest.skip("these tests cancel jobs, so they run only under .ci/with-schedulers")


@pytest.fixture(autouse=True)
def _empty_queues():
    yield
    cancel_all()
