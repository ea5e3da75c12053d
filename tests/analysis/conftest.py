import pytest

from tests.examples import fit, trial


@pytest.fixture(scope="session")
def data():
    return trial()


@pytest.fixture(scope="session")
def posterior(data):
    return fit(data)
