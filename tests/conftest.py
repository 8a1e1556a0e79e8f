import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import DATA

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Kernels compile inside the first example, so examples have no deadline.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_store(tmp_path_factory, monkeypatch):
    """Keep tests away from the user's own calibrations."""
    monkeypatch.setenv("PHASECAL_STORE", str(tmp_path_factory.mktemp("store")))


def pytest_sessionfinish(session):
    """In CI with the recordings present, nothing has a reason to skip."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and DATA.is_dir() and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nfailing: tests skipped although the recordings are present")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
