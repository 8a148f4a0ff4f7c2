import pytest

from support.places import BLOCK, drive, mapped, town


@pytest.fixture(scope="session")
def town_map(tmp_path_factory):
    """Its frame is the world's. Tests must not change it."""
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    folder = tmp_path_factory.mktemp("maps") / "town"
    mapped(drive(town(0), BLOCK)[0]).save(folder)
    return folder
