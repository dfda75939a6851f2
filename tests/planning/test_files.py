import random
import subprocess

import pytest

from relayd.planning import PlanningError, fit_trace, parse_loss, parse_trace
from relayd.planning.table_file import parse_table
from relayd.planning.trace import without_prose
from relayd.text import read_text
from tests.tools_needed import require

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
REPLY = "Reply from 192.0.2.1: bytes=32 time=14ms TTL=128\n"
FAILURES = (
    "PING: transmit failed. General failure.", "PING: transmit failed, error code 1231.", "General failure.",
    "Packet needs to be fragmented but DF set.", "Reply from 192.0.2.9: TTL expired in transit.",
    "No resources.",
)  # fmt: skip
BANNERS = {
    "PING ::1(::1) from ::1 lo: 56 data bytes": 1,
    "PING ::1 (::1) from ::1 : 56 data bytes": 1,
    "PING 192.0.2.1 (192.0.2.1) from 192.0.2.2 eth0: 56(84) bytes of data.": 1,
    "Mar 01 10:00:00 PING ::1(::1) 56 data bytes": 1,
    "PING 192.0.2.1 (192.0.2.1) from 192.0.2.2: 56 data bytes": 0,
    "PING ::1 (::1) from ::1: 56 data bytes": 0,
    "Mar 01 10:00:00 PING ::1 (::1): 56 data bytes": 0,
    "PING6(56=40+8+8 bytes) ::1 --> ::1": 0,
    "PING(56=40+8+8 bytes) ::1 --> ::1": 0,
}
TRANSLATED = {
    "cp850": """
Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:
Antwort von 192.0.2.1: Bytes=32 Zeit<1ms TTL=128
Zeitüberschreitung der Anforderung.
Antwort von 192.0.2.9: Zielhost nicht erreichbar.

Ping-Statistik für 192.0.2.1:
    Pakete: Gesendet = 3, Empfangen = 2, Verloren = 1
    (33% Verlust),
""",
    "shift_jis": """
::1 に ping を送信しています 32 バイトのデータ:
::1 からの応答: 時間 <1ms
要求がタイムアウトしました。
一般エラー。

::1 の ping 統計:
    パケット数: 送信 = 3、受信 = 1、損失 = 2 (66% の損失)、
    最小 = 0ms、最大 = 0ms、平均 = 0ms
""",
    "latin-1": """PING 192.0.2.1 (192.0.2.1) 56(84) octets de données.
64 octets de 192.0.2.1 : icmp_seq=1 ttl=64 temps=0.04 ms

--- statistiques ping 192.0.2.1 ---
3 paquets transmis, 1 reçus, 66% packet loss, time 2000ms
""",
    "cp1252": f"C:\\Users\\José>ping café\nPinging café with 32 bytes of data:\n{REPLY}"
    + "Request timed out.\n" * 2,
}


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
        (LINUX.replace("1900 ms", "1900 ms (BAD CHECKSUM!)").replace("3 rec", "2 rec"), "101101"),
        *((f"Pinging a with 32 bytes of data:\n{REPLY}{line}\n{REPLY}", "010") for line in FAILURES),
    ],
)
def test_a_trace_says_which_packets_were_lost(text, lost):
    assert parse_trace(text) == [digit == "1" for digit in lost]


@pytest.mark.parametrize(("banner", "first"), BANNERS.items())
def test_the_banner_says_whether_the_first_probe_was_lost(banner, first):
    text = f"{banner}\n64 bytes from ::1: icmp_seq={first + 1} ttl=64 time=1 ms\n3 packets transmitted, 1 rec"
    assert parse_trace(text) == [True, False, True]


@pytest.mark.parametrize("flags", ["-I lo ::1", "-I ::1 ::1", "-D -v ::1", "-s 8 -I lo 127.0.0.1"])
def test_a_real_ping_of_loopback_loses_nothing(flags):
    require("ping", root=True)
    text = subprocess.check_output(["ping", "-c", "3", "-i", "0.01", *flags.split()], text=True)
    assert parse_trace(text) == [False] * 3


@pytest.mark.parametrize("code_page", TRANSLATED)
def test_a_ping_log_reads_the_same_in_its_own_language_and_code_page(tmp_path, code_page):
    for encoding in (code_page, "utf-8"):
        (tmp_path / "log").write_text(TRANSLATED[code_page], encoding, newline="\r\n")
        assert parse_trace(read_text(tmp_path / "log", significant=without_prose)) == [False, True, True]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (TRANSLATED["cp850"].replace("Gesendet = 3", "Gesendet = 4"), "totals do not match"),
        (TRANSLATED["cp850"] * 2, "one run"),
        (SILENT.replace("3 packets", "100000001 packets"), "at most 100000000"),
        ("01 0110x1\n", 'line 1: "0110x1"'),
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


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("0\n" * 1026, "over 1025 rows"),
        ("[" + "[0]," * 1025 + "[0]]", "over 1025 rows"),
        ("0\n" * 1024 + "0 " * 8185, "over 8,388,608"),
    ],
    ids=["rows", "JSON rows", "one long row"],
)
def test_a_table_past_its_limits_is_refused(text, reason):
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
