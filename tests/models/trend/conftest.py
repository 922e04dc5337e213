import pytest

import unifinf as uif
from tests.models.trend.trends import simulate


@pytest.fixture(scope="module")
def data():
    return simulate()


@pytest.fixture(scope="module")
def res(data):
    return uif.trend("y ~ x + w", data, time="t", bandwidth=0.15).fit()
