import os
import signal
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def hears_ctrl_c():
    """A process that a shell starts in the background ignores it."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(scope="session")
def measured():
    """Reads one of the published data sets that are kept beside the checkout."""
    import pandas as pd

    def read(name, **options):
        path = Path(__file__).parents[2] / "shared" / "data" / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"{name}.csv is not in ../shared/data")
        return pd.read_csv(path, **{"index_col": 0, **options})

    return read
