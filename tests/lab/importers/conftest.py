import pytest
from scipy.io import savemat


@pytest.fixture
def saved(tmp_path):
    def save(name="a.mat", **arrays):
        savemat(tmp_path / name, arrays)
        return tmp_path / name

    return save
