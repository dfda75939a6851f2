from relayd.daemon import snapshot
from relayd.lab.chains import TunnelChain
from relayd.protocol.settings import LinkSettings
from tests.protocol.helpers import CLEAN, DARK, LOSSY, run_for


def traffic_after_an_overload(scrape):
    """The relay's link is overloaded, falls idle, and is then used lightly."""
    chain = TunnelChain([LOSSY] * 2)
    relay = chain.hosts[1].node
    relay.configure(LinkSettings(), LinkSettings(rate=100_000), 0)
    chain.offer(300, 1000, 1)
    chain.network.at(5.6, lambda: chain.offer(20, 1000, 2))
    shares = []
    for _ in range(160):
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


def test_the_bytes_sent_on_a_link_count_on_when_the_next_node_restarts():
    chain = TunnelChain([CLEAN] * 2)
    chain.offer(100, 1000, 5)
    run_for(chain, 1)
    chain.hosts[1].node = chain.new_relay()
    run_for(chain, 5)
    taken = snapshot.take("entry", chain.hosts[0].node, chain.network.now)
    assert taken["links"]["forward"]["sent_bytes"] == taken["traffic"]["forward"]["bytes_sent"] > 400_000


def test_workers_show_the_state_of_the_link_that_is_in_use():
    """The first carried more, and has been idle since before the link died."""
    snapshots = []
    for rate, seconds in ((1000, 1), (5, 20)):
        chain = TunnelChain([CLEAN] * 2)
        chain.offer(rate, 1000, seconds)
        run_for(chain, 2)
        if seconds == 1:
            chain.hosts[0].node = None
        run_for(chain, 5)
        chain.links[1].set(DARK)
        run_for(chain, 13)
        snapshots.append(snapshot.take("relay", chain.hosts[1].node, chain.network.now))
    idle, busy = (each["links"]["forward"] for each in snapshots)
    assert (idle["state"], idle["sent_bytes"] > busy["sent_bytes"]) == ("good", True)
    assert snapshot.merge(snapshots)["links"]["forward"]["state"] == "dead"
