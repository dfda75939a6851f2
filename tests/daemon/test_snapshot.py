from relayd.daemon import snapshot
from relayd.lab.chains import TunnelChain
from relayd.protocol.settings import LinkSettings
from tests.protocol.helpers import LOSSY, run_for


def traffic_after_an_overload(scrape):
    """The relay's link is overloaded, falls idle, and is then used lightly."""
    chain = TunnelChain([LOSSY] * 2)
    relay = chain.hosts[1].node
    relay.configure(LinkSettings(), LinkSettings(rate=100_000))
    chain.offer(300, 1000, 1)
    chain.network.at(2.6, lambda: chain.offer(20, 1000, 0.5))
    shares = []
    for _ in range(70):
        run_for(chain, 0.05)
        if scrape:
            shares.append(
                snapshot.take("relay", relay, chain.network.now)["links"]["forward"]["budget_share"]
            )
    return shares, (relay.traffic, chain.forward.delays)


def test_a_scrape_changes_nothing_that_a_node_sends():
    (shares, scraped), (_, unwatched) = map(traffic_after_an_overload, (True, False))
    assert min(shares) < 1 == shares[-1]
    assert scraped == unwatched
