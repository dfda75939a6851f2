from relayd.lab.chains import TunnelChain
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.clients import MAX_CLIENTS, ClientTable
from tests.protocol.helpers import CLEAN


def test_a_thousand_new_clients_a_second_leave_a_quiet_old_one_its_number():
    chain, numbers = TunnelChain([CLEAN]), set()
    entry = chain.entry
    entry.end.offer = lambda client, datagrams, *_: datagrams == [b"old"] and numbers.add(client)
    entry.handle_client(b"old", [b"old"], -2)
    for step in range(60_000):
        if step % 25_000 == 0:  # as WireGuard keeps a tunnel open
            entry.handle_client(b"old", [b"old"], step / 1000)
        entry.handle_client(b"%d" % step, [b"A", b"AAAA"], step / 1000)
    assert entry.traffic.forward.drops[Drop.TOO_MANY_CLIENTS] == 0
    assert (len(numbers), entry.flow_count) == (1, MAX_CLIENTS)


def test_clients_that_are_all_in_use_keep_their_places():
    table = ClientTable()
    for key in range(8):
        table.add(key, None, 100, now=key)
    assert table.to_give_way(0.25, now=1.9) is None
    assert table.to_give_way(0.25, now=2.1) == 0


def test_newcomers_get_a_share_of_a_table_that_quiet_clients_fill():
    table = ClientTable()
    for key in range(8):
        table.add(key, key, 100, now=0)
    for key in range(8, 20):
        table.pop(table.to_give_way(0.25, now=key))
        table.add(key, key, 1, now=key)
    assert sorted(table) == [2, 3, 4, 5, 6, 7, 18, 19]
