import random

import pytest

from relayd.planning import PlanningError, fit_trace, parse_loss, parse_trace
from relayd.planning.table_file import parse_table
from relayd.text import read_text

LINUX = """PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=2 ttl=64 time=0.04 ms
From 192.0.2.9 icmp_seq=3 Destination Host Unreachable
no answer yet for icmp_seq=4
[1700000000.1] 64 bytes from 192.0.2.1: icmp_seq=5 ttl=64 time=0.04 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=64 time=1900 ms
64 bytes from 192.0.2.1: icmp_seq=5 ttl=64 time=0.05 ms (DUP!)

--- 192.0.2.1 ping statistics ---
6 packets transmitted, 3 received, +1 duplicates, +1 errors, 50% packet loss, time 5000ms
"""
MACOS = """PING 192.0.2.1 (192.0.2.1): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 192.0.2.1: icmp_seq=1 ttl=64 time=0.04 ms
Request timeout for icmp_seq 2
"""
BUSYBOX = """PING 192.0.2.1 (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: seq=1 ttl=64 time=0.04 ms
3 packets transmitted, 1 packets received, 66% packet loss
"""
WINDOWS = """
Pinging 192.0.2.1 with 32 bytes of data:
Reply from 192.0.2.1: bytes=32 time<1ms TTL=128
Request timed out.
Reply from 192.0.2.9: Destination host unreachable.
Reply from 192.0.2.1: bytes=32 time=14ms TTL=128
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
"""
WRAPPED = "".join(f"64 bytes from ::1: icmp_seq={n} ttl=64 time=1 ms\n" for n in (65534, 65535, 1))
SILENT = "PING ::1(::1) 56 data bytes\n3 packets transmitted, 0 received, 100% packet loss\n"


@pytest.mark.parametrize(
    ("text", "lost"),
    [
        ("0110\n01", "011001"),
        ("# 1 is lost, icmp_seq=1 first\n0, 1;1\t0 # 1\n\n", "0110"),
        (LINUX, "101001"),
        (MACOS, "101"),
        (BUSYBOX, "101"),
        (WINDOWS, "0110"),
        (WRAPPED, "0010"),
        (SILENT, "111"),
    ],
)
def test_a_trace_says_which_packets_were_lost(text, lost):
    assert parse_trace(text) == [digit == "1" for digit in lost]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "no packets"),
        ("0\n1\n2\n", 'line 3: "2"'),
        (LINUX + LINUX, "more than one run"),
        (SILENT.replace("0 received", "2 received"), "without -q"),
    ],
)
def test_a_bad_trace_is_refused(text, reason):
    with pytest.raises(PlanningError, match=reason):
        parse_trace(text)


@pytest.mark.parametrize(("spec", "states", "burst"), [("20%", 1, 1.25), ("gemodel 6.25% 25%", 2, 4)])
def test_a_fit_recovers_the_model_behind_a_trace(spec, states, burst):
    lost = parse_loss(spec).sampler(random.Random(1))
    fitted = fit_trace(lost() for _ in range(50_000))
    assert len(fitted.state_loss) == states
    assert (fitted.loss_rate, fitted.mean_burst) == pytest.approx((0.2, burst), rel=0.06)


@pytest.mark.parametrize(
    "text",
    [
        "0,0\n0, 0.8, 0.96\n",
        "# ranks\n0 0\n\n0 .8 .96",
        "0;0;\n0;0,8;0,96\n;;",
        '"0"\t"0"\n0\t0.8\t0.96',
        "[[0, 0], [0, 0.8, 0.96]]",
    ],
)
def test_a_table_reads_the_same_in_each_layout(text):
    assert parse_table(text) == [[0, 0], [0, 0.8, 0.96]]


@pytest.mark.parametrize(
    ("text", "reason"), [("", "empty"), ("t0,t1", 'line 1: "t0"'), ("0\n0,,1", "line 2"), ("[0, 1]", "JSON")]
)
def test_an_unreadable_table_is_refused(text, reason):
    with pytest.raises(PlanningError, match=reason):
        parse_table(text)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("\ufeff", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")]
    + [("", name) for name in ("utf-8", "utf-16-le", "utf-16-be")],
)
def test_text_reads_the_same_however_it_was_saved(tmp_path, mark, encoding, newline):
    path = tmp_path / "trace"
    path.write_bytes(f"{mark}# café{newline}01{newline}".encode(encoding))
    assert read_text(path) == "# café\n01\n"


@pytest.mark.parametrize(("data", "reason"), [(b"0\ncaf\xe9", "line 2 is not UTF-8"), (b"01\x000101", "NUL")])
def test_a_file_that_is_not_text_is_refused(tmp_path, data, reason):
    path = tmp_path / "trace"
    path.write_bytes(data)
    with pytest.raises(ValueError, match=reason):
        read_text(path)
