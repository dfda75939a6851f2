"""Settings that are valid but may be a mistake draw a warning, and rates are shown in bits."""

import pytest

from relayd.cli import check
from relayd.daemon import progress, wording
from tests.cli.test_commands import invoke
from tests.daemon.rig import key_file

RELAY = 'role = "relay"\nlisten = 4750\nnext = 4751\n'
ENTRY = 'role = "entry"\nnext = 4751\n'


def checked(folder, text, mode=0o600):
    key_file(folder / "key", b"a").chmod(mode)
    (folder / "node.toml").write_text(text + '\nkey-file = "key"\nnext-key-file = "key"')
    result = invoke(check, folder / "node.toml")
    assert result.exit_code == 0
    return result


@pytest.mark.parametrize(
    ("text", "mode", "words"),
    [
        (RELAY, 0o644, "other users can read the key"),
        (ENTRY + 'listen = "[::]:5000"', 0o600, "anyone who can reach [::]:5000"),
        (RELAY + "budget = 1.5", 0o600, "at most 9% of a batch crosses. It is not an FEC ratio"),
        (ENTRY + "listen = 5000\nbudget = 20\nbatch-size = 64", 0o600, "for 25% more packets give 80"),
    ],
)
def test_a_likely_mistake_gets_one_warning(tmp_path, text, mode, words):
    (line,) = checked(tmp_path, text, mode).stderr.splitlines()
    assert line.startswith("warning: ")
    assert words in line


@pytest.mark.parametrize("text", [RELAY + "budget = 12", ENTRY + "listen = 5000\nbudget = 5\nbatch-size = 4"])
def test_sound_settings_get_none(tmp_path, text):
    assert checked(tmp_path, text).stderr == ""


def test_a_node_says_the_same_when_it_starts(running, tmp_path):
    assert "held to 80 Mbit/s" in checked(tmp_path, RELAY + 'rate = "10Mbps"', 0o604).stdout
    flags = "--key-file", tmp_path / "key", "--rate", "10Mbps"
    node = running.serve("relay", running.address(), "--next", running.address(), *flags)
    running.ready()
    assert f"warning: other users can read the key {tmp_path}/key" in node.stderr
    assert "each outgoing link is held to 80 Mbit/s" in node.stderr


@pytest.mark.parametrize(
    ("rate", "text"),
    [
        (0, "0 bit/s"),
        (1200, "9.6 kbit/s"),
        (124_990, "1 Mbit/s"),
        (3.1e6, "24.8 Mbit/s"),
        (2e8, "1.6 Gbit/s"),
    ],
)
def test_a_rate_is_in_bits(rate, text):
    assert wording.bit_rate(rate) == text


def test_a_bar_shows_a_stall_and_then_the_rate_again():
    pace = progress.Pace(0, 0)
    assert [pace.describe(125_000 * at, 10**7, at) for at in range(11)][-1] == "1 Mbit/s, 1:10 left"
    assert [pace.describe(1_250_000, 10**7, at) for at in (14, 75)] == [
        "STALLED for 0:04",
        "STALLED for 1:05",
    ]
    assert [pace.describe(125_000 * (at - 65), None, at) for at in range(76, 84)][-1] == "1 Mbit/s"


def test_a_slow_links_usual_wait_is_no_stall():
    pace = progress.Pace(0, 0)
    shown = [pace.describe(12_000 * (at // 10), None, at) for at in range(60)]
    assert not [text for text in shown[30:] if "STALLED" in text]
