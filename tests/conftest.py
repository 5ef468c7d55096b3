import os

import pytest

for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "CIPHERFILL_HOME"))]:
    del os.environ[name]
os.environ.update(
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    OPENBLAS_NUM_THREADS="1",
)


@pytest.fixture(scope="session", autouse=True)
def prefect_home(tmp_path_factory):
    """Tests never touch the user's own Prefect history."""
    home = tmp_path_factory.mktemp("prefect")
    os.environ["PREFECT_HOME"] = str(home)
    return home


def pytest_collection_modifyitems(items):
    """The slowest tests start first, so that none is left to run alone at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_year.py", "test_prefect.py"))
