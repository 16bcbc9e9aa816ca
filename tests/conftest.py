import pytest
from hypothesis import settings

import loopmark

# This must come before any import from the package, so the fixtures below import it themselves.
pytest.register_assert_rewrite("support")

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Start the longest test first, so that the other workers do not end up waiting for it."""
    items.sort(key=lambda item: item.get_closest_marker("first") is None)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture
def model(tmp_path):
    """The vehicle's model file, with a white watermark that makes attacks show within tens of samples."""
    path = tmp_path / "vehicle.toml"
    from support.paths import VEHICLE

    text = VEHICLE.read_text().replace("covariance = 1e-4", "covariance = 0.005")
    path.write_text(text.replace('shape = "auto"', ""))
    return path


@pytest.fixture(scope="session")
def design():
    from support.plants import vehicle

    return vehicle(0.005, interval=1e6)


@pytest.fixture(scope="module")
def shaped():
    from support.plants import vehicle

    return vehicle(0.001, interval=1e6, shape="auto")


@pytest.fixture(scope="session")
def healthy(design):
    return loopmark.simulate(design, 1500, seed=1)


@pytest.fixture(scope="session")
def replayed(design):
    return loopmark.simulate(design, 1500, seed=2, attack=loopmark.Attack("replay", start=700, end=1000))


@pytest.fixture(scope="session")
def _node_plc(tmp_path_factory):
    from support.node_plc import NodePlc

    with NodePlc(tmp_path_factory.mktemp("node_plc")) as plc:
        yield plc


@pytest.fixture
def node_plc(_node_plc):
    """The PLC on node-opcua, as it is when it starts. One process serves all of a worker's tests."""
    _node_plc.tell(reset=True)
    return _node_plc
