"""Targets for what an operator writes. It is either understood, or refused with a message."""

import base64
import json
import math
import tempfile
from pathlib import Path
from random import Random

from relayd.daemon import config, keyfile
from relayd.daemon.options import OPTIONS, SERVICES, options_of
from relayd.planning import PlanningError, parse_loss
from tools.fuzz.mutate import blob, length, mutate

_NUMBERS = (
    "0", "1", "2", "20", "0.2", ".5", "5.", "6.25", "99.9999", "100", "101", "-0", "-1", "1e2", "1e-320",
    "1e999", "1e-9999999999", "nan", "snan", "inf", "1_0", "0x10", "9" * 400, "9" * 5000, "٢٠", "²",
    "0." + "0" * 400 + "1",
)  # fmt: skip
_WORDS = (
    "%", " ", "\t", "\n", "ms", "s", "h", "mbit", "kibps", "auto", "true", "random", "gemodel", "state",
    "loss", ":", "[", "]", "::1", "[::1]:9", "[fe80::1%lo]:9", "127.0.0.1", "localhost", "a" * 64, ".", "..",
    "/", "=", '"', "'", "\\", "#", "{", ",", "\0", "\ufeff", "\u00a0", "\u201c", "é", "İ", "link.key",
    "~", "~/", "~root",
)  # fmt: skip
_TOML = (
    "true",
    "[]",
    "[1, 2]",
    "{a = 1}",
    "1979-05-27",
    "07:32:00",
    "0x" + "f" * 5000,
    "[" * 2000,
    '"""',
    "{" + "a." * 30_000 + "a = 1}",
    "",
)
_GOOD = {
    "ADDR": "127.0.0.1:{}",
    "FILE": "link.key",
    "DIR": "inbox",
    "RATE": "25mbit",
    "N": "46",
    "BYTES": "1300",
    "NAME": "tun0",
    "CIDR": "10.9.0.2/24",
}
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def _phrase(rng: Random) -> str:
    return "".join(rng.choice(rng.choice((_NUMBERS, _WORDS))) for _ in range(1 + length(rng, 4)))


def _loss(rng: Random) -> str:
    shares = [rng.choice((*_NUMBERS, "0", "100", *[f"{100 * rng.random() ** 4:g}"] * 40)) for _ in range(5)]
    words = [share + rng.choice(("%",) * 20 + ("", " %")) for share in shares[: rng.randint(0, 5)]]
    return " ".join([rng.choice(("", "random", "gemodel", "state", "loss state", _phrase(rng))), *words])


def _saved(rng: Random, lines: list[str]) -> bytes:
    return rng.choice(("\n", "\r\n", " \r\n")).join(lines).encode(rng.choice(_ENCODINGS))


def fuzz_loss(rng: Random) -> None:
    spec = _loss(rng)
    if rng.random() < 0.2:
        spec = mutate(rng, spec.encode()).decode(errors="surrogateescape")
    try:
        model = parse_loss(spec)
    except PlanningError:
        return
    assert 0 <= model.loss_rate <= 1, spec
    assert not math.isnan(model.mean_burst), spec
    assert math.isclose(parse_loss(str(model)).loss_rate, model.loss_rate, abs_tol=1e-9), spec
    assert 0 <= model.all_lost(3) <= model.loss_rate + 1e-9, spec
    model.sampler(rng)()


def fuzz_key(rng: Random) -> None:
    keys = [rng.randbytes(rng.choice((32,) * 9 + (31, 33))) for _ in range(rng.randrange(6))]
    lines, clean = [base64.b64encode(key).decode() for key in keys], rng.random() < 0.3
    if not clean:
        lines.insert(rng.randint(0, len(lines)), rng.choice(("", "# ")) + _phrase(rng))
    data = _saved(rng, lines)
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(data if clean else rng.choice((data, mutate(rng, data), blob(rng, 200))))
        try:
            loaded, refusal = keyfile.load(file.name), ""
        except ValueError as error:
            if type(error) is not ValueError:  # a library's message, with no mend
                raise
            loaded, refusal = (), str(error)
    assert not any(base64.b64encode(key)[:12].decode() in refusal for key in keys), "a key was quoted"
    assert refusal or (loaded and all(len(key) == 32 for key in loaded))
    if clean and 1 <= len(keys) <= keyfile.MAX_KEYS and all(len(key) == 32 for key in keys):
        assert list(loaded) == keys, refusal


def fuzz_config(rng: Random) -> None:
    role = rng.choice(SERVICES)
    table = {"role": json.dumps(role)}
    for port, (name, option) in enumerate(options_of(role).items(), 9000):
        if option.required or rng.random() < 0.2:
            table[name] = json.dumps(option.default or _GOOD[option.metavar].format(port))
    for _ in range(rng.randrange(3)):
        name = rng.choice((rng.choice(list(table)),) * 3 + (rng.choice(OPTIONS).name, _phrase(rng)))
        quoted = json.dumps(_loss(rng) if name == "loss" else _phrase(rng), ensure_ascii=rng.random() < 0.5)
        table[name] = rng.choice((quoted, quoted, rng.choice(_NUMBERS), rng.choice(_TOML), _phrase(rng)))
    data = _saved(rng, [f"{name} = {value}" for name, value in table.items()])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "node.toml")
        file.write_bytes(mutate(rng, data) if rng.random() < 0.3 else data)
        Path(folder, "link.key").write_bytes(base64.b64encode(bytes(32)))
        try:
            loaded = config.check(str(file))
        except config.ConfigError as error:
            if not str(error).startswith(str(file)):
                raise
            return
    loaded.check_reload(loaded)
    assert 0 < loaded.source.delivery < 1
