import pytest

from relayd.daemon import keyfile
from tests.namespaces_needed import require_namespaces
from tests.tools_needed import unavailable
from tools.netlab.hosts import Network


@pytest.fixture
def network():
    require_namespaces("nft")
    with Network() as network:
        if not network.host().has_ipv6:
            unavailable("IPv6")
        yield network


@pytest.fixture
def key(tmp_path):
    keyfile.create(str(tmp_path / "key"))
    return "--key-file", tmp_path / "key"
