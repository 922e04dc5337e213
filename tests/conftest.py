from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def sample():
    """The simulated sample on which the reference values were computed."""
    return pd.read_csv(Path(__file__).parent / "data" / "sample.csv")


@pytest.fixture
def real_data():
    """Reads a real data set by file name, and skips the test where it is absent."""

    def read(name, **options):
        if not (REAL_DATA / name).exists():
            pytest.skip(f"the real data set {name} is not beside this checkout")
        return pd.read_csv(REAL_DATA / name, **options)

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
