"""Config and key files: what they mean, and what is said when they are wrong. No socket is opened."""

import base64
import codecs

import pytest

from relayd.daemon import config, keyfile, values
from relayd.daemon.config import ConfigError
from tests.daemon.rig import key_file

ONE_WAY = 'one-way = true\nloss = "20%"\n'
RELAY = 'role = "relay"\nlisten = "127.0.0.1:9000"\nnext = "[::1]:9001"\n'
SAVED = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "Notepad's Unicode": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "stray spaces": lambda text: ("\n \t" + text.replace("\n", " \u00a0\n\n  ")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    def write_and_load(text):
        (tmp_path / "node.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        return config.check("node.toml")

    monkeypatch.chdir(tmp_path)
    return write_and_load


def test_a_config_gives_the_link_its_settings(load):
    loaded = load(RELAY + 'loss = "20%"\nbudget = 18.5\nrate = "8mbit"\npolicy = "baseline"\nbudget_cap = 2')
    link = loaded.next_link
    assert (loaded["listen"], loaded["next"]) == (("127.0.0.1", 9000), ("::1", 9001))
    assert (link.loss.loss_rate, link.budget, link.rate, link.budget_cap) == (0.2, 18.5, 1_000_000, 2)
    assert (link.adaptive, link.systematic, link.interleave, link.keys) == (False, True, None, ())


@pytest.mark.parametrize(
    ("text", "latency", "unordered"), [("", None, False), ('latency = "50ms"\nunordered = true', 0.05, True)]
)
def test_an_entry_keeps_order_and_finds_its_latency_unless_told_otherwise(load, text, latency, unordered):
    source = load(RELAY.replace("relay", "entry") + text).source
    assert (source.latency, source.unordered) == (latency, unordered)


@pytest.mark.parametrize(
    ("text", "probed", "blind"),
    [("", 1400, 1200), (ONE_WAY, 1200, 1200), (f"{ONE_WAY}mtu = 1450", 1450, 1450), ("mtu = 600", 600, 600)],
)
def test_packets_stay_within_1200_bytes_where_no_probe_can_be_answered(load, text, probed, blind):
    source = load(RELAY.replace("relay", "entry") + text).source
    assert (source.mtu, source.blind_mtu) == (probed, blind)


@pytest.mark.parametrize(
    ("text", "listens", "sends"),
    [('loss = "20%"', False, False), ("one-way = true", True, False), (ONE_WAY, True, True)],
)
def test_a_relay_sends_one_way_only_with_both_one_way_and_loss(load, text, listens, sends):
    loaded = load(RELAY + text)
    assert (loaded.listen_link.one_way, loaded.next_link.one_way) == (listens, sends)
    if listens:
        with pytest.raises(ConfigError, match="needs a restart"):
            loaded.check_reload(load(RELAY + ("one-way = true" if sends else ONE_WAY)))


def test_the_cipher_follows_the_environment_and_what_openssl_allows(load, tmp_path, monkeypatch):
    key_file(tmp_path / "key", b"a")
    keyed, cipher = RELAY + 'key-file = "key"', config.check_cipher
    monkeypatch.setenv("RELAYD_CIPHER", "rot13")
    with pytest.raises(ConfigError, match="use aes-256-gcm or chacha20-poly1305"):
        load(keyed)
    monkeypatch.setenv("RELAYD_CIPHER", "chacha20-poly1305")
    assert load(keyed).next_link.prefers_chacha

    def in_fips_mode(chacha):
        if chacha:
            raise OSError("refused")
        return cipher(chacha)

    monkeypatch.setattr(config, "check_cipher", in_fips_mode)
    link = load(keyed).next_link
    assert (link.has_chacha, link.prefers_chacha) == (False, False)


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_files_saved_on_windows_read_the_same(load, tmp_path, save):
    text = RELAY + '# café\nloss = "gemodel 5% 25%"\nkey-file = "clé.key"\n'
    keys = key_file(tmp_path / "clé.key", b"a", b"b")
    clean = load(text)
    keys.write_bytes(save("# rotated in août\n" + keys.read_text()))
    assert load(save(text)) == clean
    assert clean.next_link.keys == (b"a" * 32, b"b" * 32)


@pytest.mark.parametrize(
    ("comment", "code_page"), [("l'été…", "cp1252"), ("Ключ", "cp1251"), ("予定表", "shift_jis")]
)
def test_comments_in_a_legacy_code_page_read_the_same(load, tmp_path, comment, code_page):
    text = f'# {comment} {"." * 300}\n{RELAY}key-file = "#k" # {comment}\nbudget = 18.5'
    keys = key_file(tmp_path / "#k", b"a")
    clean = load(text)
    keys.write_bytes(f"{keys.read_text().strip()} # {comment}\n".encode(code_page))
    assert load(text.encode(code_page)) == clean
    assert (clean.next_link.keys, clean["budget"]) == ((b"a" * 32,), 18.5)


def test_a_tilde_in_a_value_is_the_home_folder(load, tmp_path, monkeypatch):
    home = tmp_path / "home"
    home.mkdir()
    key_file(home / "k", b"a")
    monkeypatch.setenv("HOME", str(home))
    loaded = load('role = "receive"\nlisten = 9000\noutput = "~/inbox"\nkey-file = "~/k"')
    assert (loaded["output"], loaded.listen_link.keys) == (str(home / "inbox"), (b"a" * 32,))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RELAY + 'loss = "0.2"', ['loss = "0.2"', "ambiguous", '"20%"', '"0.2%"']),
        (RELAY + "loss = 0.2", ["loss = 0.2", '"20%"']),
        (RELAY + 'loss = "120%"', ["loss", "0% to 100%"]),
        (RELAY + "loss = 20%", ["loss", "line 4", "quotes"]),
        (RELAY + "loss = \u201c20%\u201d", ["loss", "straight quotes"]),
        (RELAY + "budgte = 16", ['"budgte"', "did you mean budget?"]),
        (RELAY + 'KeyFile = "k"', ["did you mean key-file?"]),
        (RELAY + "zzz = 1", ['"zzz"', "relayd relay --help"]),
        (RELAY + "mtu = 1200", ["mtu is for send and entry", "remove it"]),
        (RELAY + "budget = -1", ["budget = -1", "from 0.01 to"]),
        (RELAY + 'budget = "25%"', ["budget", "is a ratio", "packets for each batch"]),
        (RELAY + "budget = nan", ["budget", "not a number"]),
        (RELAY + "budget = [16]", ["budget", "one plain value"]),
        (RELAY + "workers = 1.5", ["workers", "whole number"]),
        pytest.param(RELAY + "workers = 0x" + "f" * 5000, [], id="a number too long to print"),
        (RELAY + "rate = 25", ["rate", '"25mbit"']),
        (RELAY + 'insecure = "yes"', ["insecure", "true, false"]),
        (RELAY + 'policy = "best"', ["policy", "adaptive, baseline"]),
        (RELAY + "next = 9002", ["next", "once"]),
        (RELAY + "budget-cap = 2\nbudget_cap = 3", ["budget-cap", "twice"]),
        (RELAY + "[link]\nbudget = 16", ["[link]", "remove"]),
        (RELAY + 'key-file = "gone.key"', ["key-file", "relayd keygen gone.key"]),
        (RELAY + 'key-file = "node.toml"', ["key-file", "line 1 is not a key", "relayd keygen"]),
        (RELAY.replace("[::1]", "::1"), ["next", "[::1]:9001"]),
        (RELAY.replace("[::1]:9001", "127.0.0.1:9000"), ["next", "this node itself"]),
        (RELAY.replace("[::1]:9001", "localhost:9000"), ["next", "this node itself"]),
        (RELAY.replace(":9000", ""), ["listen", "host:port"]),
        (RELAY.replace('"relay"', '"send"'), ['role = "send"', '"relay", "receive", "entry", "exit"']),
        ("", ["role is missing", '"relay"']),
        ('role = "exit"\nlisten = 9000', ["target is missing", 'target = "HOST:PORT"']),
        (RELAY.encode() + 'key-file = "clé"'.encode("cp1252"), ["line 4", "save it as UTF-8"]),
        (RELAY.encode() + '# é\nkey-file = "a\\"#é"'.encode("cp1252"), ["line 5", "save it as UTF-8"]),
        (RELAY.encode() + "key-file = '''\n#é'''".encode("cp1252"), ["line 5", "save it as UTF-8"]),
        (RELAY + "a." * 30_000 + "a = 1", ["over 256 dots"]),
        (RELAY + "[" + '"#" . ' * 30_000 + "a]", ["over 256 dots"]),
        (RELAY + "x = {" + "a." * 30_000 + "a = 1}", ["over 256 dots"]),
        (RELAY + f'rate = "{"1" * 4097}"', ["rate", "4,097 characters", "at most 4,096"]),
        (RELAY + "k" * 500_000 + " = 1", ["unknown key", "kkk..."]),
        (RELAY + "#" * 2**20, ["limit of 1 MiB"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "" if len(value) > 20 else None,
)
def test_an_error_names_the_file_the_key_and_the_mend(load, text, words):
    with pytest.raises(ConfigError, match=r"^node\.toml: ") as error:
        load(text)
    assert [word for word in words if word not in str(error.value)] == []
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "[::ffff:192.0.2.1]", "relay.invalid"])
@pytest.mark.parametrize("side", ["127.0.0.1", "[::1]"], ids=["listen", "next"])
def test_a_link_that_leaves_the_host_needs_a_key_or_a_waiver(load, tmp_path, side, host):
    text = RELAY.replace(side, host)
    with pytest.raises(ConfigError, match=r"not loopback.*relayd keygen.*key-file = .*insecure = true"):
        load(text)
    key_file(tmp_path / "k", b"a")
    assert load(text + 'key-file = "k"').next_link.keys
    assert not load(text + "insecure = true").next_link.keys


def test_the_next_links_key_does_not_cover_the_listening_side(load, tmp_path):
    key_file(tmp_path / "k", b"a")
    with pytest.raises(ConfigError, match=r"listen = .* not loopback"):
        load(RELAY.replace("127.0.0.1", "0.0.0.0") + 'next-key-file = "k"')


def test_an_applications_side_of_a_tunnel_needs_no_key(load):
    assert load('role = "entry"\nlisten = "0.0.0.0:9000"\nnext = 9001')["listen"].host == "0.0.0.0"
    assert load('role = "exit"\nlisten = 9000\ntarget = "192.0.2.1:53"')["target"].port == 53


def test_a_relative_key_is_a_credential_or_else_lies_beside_the_config(tmp_path, monkeypatch):
    (tmp_path / "credentials").mkdir()
    (tmp_path / "node.toml").write_text(RELAY + 'key-file = "one"\nnext-key-file = "two"')
    for name, key in (("one", b"a"), ("two", b"b"), ("credentials/one", b"c")):
        key_file(tmp_path / name, key)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "credentials"))
    loaded = config.load(str(tmp_path / "node.toml"))
    assert (loaded.listen_link.keys, loaded.next_link.keys) == ((b"c" * 32,), (b"b" * 32,))


def test_each_key_file_is_read_again_by_itself(load, tmp_path):
    for name in ("one", "two"):
        key_file(tmp_path / name, b"a")
    before = load(RELAY + 'key-file = "one"\nnext-key-file = "two"')
    (tmp_path / "one").write_text("damaged")
    key_file(tmp_path / "two", b"b")
    (tmp_path / "node.toml").write_text(RELAY + 'key-file = "one"\nnext-key-fil = "two"')
    after = before.with_keys_read_again()
    assert (after.listen_link.keys, after.next_link.keys) == ((b"a" * 32,), (b"b" * 32,))


def test_a_reload_says_which_changes_need_a_restart(load):
    before = load(RELAY)
    before.check_reload(load(RELAY.replace("9001", "9002") + "budget = 20"))
    with pytest.raises(ConfigError, match="listen and workers needs a restart"):
        before.check_reload(load(RELAY.replace("9000", "9002") + "workers = 2"))
    with pytest.raises(ConfigError, match="role needs a restart"):
        before.check_reload(load(RELAY.replace("relay", "entry")))


@pytest.mark.parametrize(
    ("cut", "reason"),
    [
        (lambda key: key[:-2], "line 1 is not a key"),
        (lambda key: f"{key}\n{key[4:]}", "line 2 is not a key"),
        (lambda key: f"# {key}", "holds 0 keys"),
        (lambda key: f"{key}\n" * 5, "holds 5 keys"),
    ],
)
def test_a_bad_key_file_is_refused_without_quoting_it(tmp_path, cut, reason):
    key = base64.b64encode(bytes(range(32))).decode()
    (tmp_path / "k").write_text(cut(key))
    with pytest.raises(ValueError, match=reason) as error:
        keyfile.load(str(tmp_path / "k"))
    assert key[8:20] not in str(error.value)


@pytest.mark.parametrize(
    ("text", "bytes_a_second"),
    [
        ("25mbit", 3_125_000),
        ("1.5Gbit", 187_500_000),
        ("8kibit", 1024),
        ("2mbps", 2e6),
        ("4.33 Mbit/s", 541_250),
    ],
)
def test_rates_have_the_units_of_tc(text, bytes_a_second):
    assert values.rate(text) == bytes_a_second


@pytest.mark.parametrize(
    "text", ["host", ":9", "h:0", "h:65536", "[h]:9", "1.2.3:9", "a b:9", "udp://h:9", "h:٩"]
)
def test_a_bad_address_is_refused(text):
    with pytest.raises(ValueError, match=r"port|IPv6|no host"):
        values.address(text)


TUN = 'role = "entry"\nnext = 9001\ntun = "tun0"\n'


def test_a_tun_changes_the_defaults_and_not_what_is_given(load):
    assert (load(TUN)["latency"], load(TUN)["delivery"]) == (None, pytest.approx(0.99999))
    assert load(TUN + 'latency = "80ms"')["latency"] == 0.08


def test_a_list_of_next_nodes_gives_a_path_for_each_that_differs(load):
    loaded = load(TUN.replace("9001", '[9001, "[::1]:9002@lo", 9001]'))
    assert [str(path) for path in loaded.paths] == ["[::1]:9002@lo", "127.0.0.1:9001"]
    with pytest.raises(ConfigError, match="number of paths needs a restart"):
        loaded.check_reload(load(TUN))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (TUN + "workers = 2", "tun takes one process"),
        (TUN + 'tun-address = "10.9.0.2"', "prefix length"),
        (TUN.replace("tun0", "a/b"), "not an interface's name"),
        (TUN.replace('tun = "tun0"', ""), "listen is missing"),
        (TUN.replace('tun = "tun0"', 'listen = 9000\ntun-address = "10.9.0.2/24"'), "needs a device"),
        (TUN.replace("9001", '"127.0.0.1:9001@"'), "no interface or local address"),
        (TUN.replace("9001", '"127.0.0.1:9001@::1"'), "from an IPv6 address to an IPv4"),
        (TUN.replace("9001", '["192.0.2.1:9001", 9001]'), "192.0.2.1"),
        (TUN.replace("9001", str(list(range(9001, 9010)))), "at most 8"),
        (TUN.replace("9001", "[]"), "next"),
    ],
)
def test_a_wrong_device_or_path_is_named(load, text, said):
    with pytest.raises(ConfigError, match=said):
        load(text)
