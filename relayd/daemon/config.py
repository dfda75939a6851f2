"""A node's checked settings, from flags or from a TOML file."""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from relayd.daemon import keyfile, user_key
from relayd.daemon.options import OPTIONS, SERVICES, options_of
from relayd.daemon.values import Address, Next, check_length
from relayd.native.engine import HAS_AES, check_cipher
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.wire.limits import BASE_MTU, CIPHERS, MAX_ADDRESSES, MAX_PATHS
from relayd.text import MIB, read_text, shortened

EXIT_CODE = 78  # EX_CONFIG, which the systemd unit does not restart on
MAX_FILE_BYTES = MIB  # the examples, comments and all, take under 2 kB
# tomllib's time and memory grow with the square of a dotted key's parts. A valid config has bare dots only in
# a few numbers.
_MAX_BARE_DOTS = 256
_KEY_OPTIONS = "key-file", "next-key-file"
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.?|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*+'?"
    r"|(?P<comment>#[^\n]*)",
    re.DOTALL,
)


class ConfigError(Exception):
    """The operator's mistake. The message names the thing, the cause and the mend."""


@dataclass(frozen=True)
class Config:
    role: str
    values: dict[str, Any]  # by option name, parsed, with defaults
    listen_link: LinkSettings
    next_link: LinkSettings
    paths: tuple[Next, ...] = ()  # the option `next` has the address of the last
    key_files: tuple[Path, ...] = ()
    file: str | None = None  # that the settings came from, unless they are flags
    user_key_file: Path | None = None  # set by `with_user_key`

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @property
    def source(self) -> SourceSettings:
        names = ("batch-size", "field", "hops", "latency", "delivery", "unordered")
        given = {name.replace("-", "_"): self[name] for name in names if name in self.values}
        if mtu := self.values.get("mtu") or (self.next_link.one_way and BASE_MTU):
            given |= {"mtu": mtu, "blind_mtu": mtu}
        return SourceSettings(**given)

    @property
    def destination(self) -> object:
        ends = self.paths or [self.values.get("target"), self.values.get("tun")]
        return " and ".join(str(each) for each in ends if each) or self["output"]

    def origin(self, bound: Address | None = None) -> str:
        """Under socket activation, a node is bound to another address than `listen`."""
        places = bound or self["listen"], self.role == "entry" and self["tun"]
        return " and ".join(str(each) for each in places if each)

    def is_link(self, option: str) -> bool:
        """Whether another relayd is at the other end of this address option, and not an application."""
        return _is_link(self.role, option)

    @property
    def needs_user_key(self) -> bool:
        """Whether a link has neither a key file nor a waiver. That is allowed only on loopback."""
        has_only_next_links = self.role in ("send", "entry")
        has_key = self["key-file"] or (has_only_next_links and self["next-key-file"])
        return not (has_key or self["insecure"])

    def with_user_key(self) -> "Config":
        """Give those links the user's own key, which is made on first use."""
        if not self.needs_user_key:
            return self
        try:
            path, keys = user_key.load()
        except ValueError as error:
            raise ConfigError(
                f"no key file is given, and this user's own key cannot be kept anywhere ({error}); "
                "make one with `relayd keygen FILE`, and give it to both ends as key-file"
            ) from None
        listen_link, next_link = (
            replace(each, keys=each.keys or keys) for each in (self.listen_link, self.next_link)
        )
        return replace(self, listen_link=listen_link, next_link=next_link, user_key_file=path)

    def with_keys_read_again(self) -> "Config":
        """The same settings with the keys that are on disk now. A link keeps its keys if none can be read.

        A link's key file is the one that the config file names now, or else the one that it had.
        """
        values, keys, named = dict(self.values), {}, _key_files_named(self.file, self.role)
        for name in _KEY_OPTIONS:
            for given in filter(None, (named.get(name), values.get(name))):
                with suppress(ConfigError):
                    keys[name], values[name] = _keys({name: given}, name, self.file), given
                    break
        next_option = "next-key-file" if values.get("next-key-file") else "key-file"
        listen_link = replace(self.listen_link, keys=keys.get("key-file", self.listen_link.keys))
        next_link = replace(self.next_link, keys=keys.get(next_option, self.next_link.keys))
        return replace(self, values=values, listen_link=listen_link, next_link=next_link)

    def check_reload(self, new: "Config") -> None:
        fixed = [name for name, option in options_of(self.role).items() if not option.reloads]
        changed = ["role"] if new.role != self.role else [name for name in fixed if new[name] != self[name]]
        if not changed and len(new.paths) != len(self.paths):
            changed = ["the number of paths"]
        if not changed and bool(new.values.get("target")) != bool(self.values.get("target")):
            changed = ["whether there is a target"]
        if not changed and new.paths and new.next_link.one_way != self.next_link.one_way:
            changed = ["whether the next link is one-way"]
        if changed:
            raise ConfigError(f"a change of {' and '.join(changed)} needs a restart")


def build(role: str, given: Mapping[str, object]) -> Config:
    """The settings to run with, from parsed flags."""
    return _checked(role, given, None).with_user_key()


def load(file: str) -> Config:
    """The settings to run with, from a file."""
    return check(file).with_user_key()


def _checked(role: str, given: Mapping[str, object], file: str | None) -> Config:
    """Add defaults to parsed values, read the keys and check the whole. `file` is where they came from."""
    values: dict[str, Any] = {}
    for name, option in options_of(role).items():
        default = (option.with_tun if given.get("tun") else None) or option.default
        values[name] = given[name] if name in given else default and option.parse(default)
    paths = tuple(dict.fromkeys(reversed(_as_tuple(values.get("next")))))[::-1]
    if paths:
        values["next"] = paths[-1].address
    _check_ends(role, values, paths, file)
    if file and values.get("output"):
        values["output"] = str(Path(file).parent / values["output"])
    if values.get("output") and os.path.lexists(values["output"]) and not os.path.isdir(values["output"]):
        raise ConfigError(f"{_named('output', values['output'], file)} is not a directory; name a folder")
    listen_keys = _keys(values, "key-file", file)
    next_keys = _keys(values, "next-key-file", file) or listen_keys
    links = [("listen", values["listen"], listen_keys)] if role not in ("send", "entry") else []
    for name, address, keys in links + [("next", path.address, next_keys) for path in paths]:
        if not keys and not values["insecure"]:
            _require_loopback(name, address, file)
    if values["one-way"] and values["loss"] is None and role in ("send", "entry"):
        mend = f'{file}: one-way cannot measure loss; add loss = "20%"'
        raise ConfigError(
            mend if file else '--one-way cannot measure loss; give it with --loss, as in --loss "20%"'
        )
    for name, address in [("target", values.get("target")), *(("next", path.address) for path in paths)]:
        if address and values.get("listen") and values["listen"].receives(address):
            raise ConfigError(f"{_named(name, address, file)} is this node itself; name another address")
    key_files = tuple({_locate(values[name], file): None for name in _KEY_OPTIONS if values.get(name)})
    listen_link = _link(values, listen_keys)
    next_link = replace(listen_link, keys=next_keys, one_way=values["one-way"] and values["loss"] is not None)
    return Config(role, values, listen_link, next_link, paths, key_files, file)


def _as_tuple(value: Any) -> tuple[Next, ...]:
    return () if value is None else (value,) if isinstance(value, Next) else value


def _check_ends(role: str, values: dict[str, Any], paths: tuple[Next, ...], file: str | None) -> None:
    where, dashes = (f"{file}: ", "") if file else ("", "--")
    udp = {"entry": "listen", "exit": "target"}.get(role)
    if len(paths) > MAX_PATHS or len(values.get("tun-address") or ()) > MAX_ADDRESSES:
        raise ConfigError(
            f"{where}give at most {MAX_PATHS} of {dashes}next, and {MAX_ADDRESSES} of {dashes}tun-address"
        )
    if values["one-way"] and len(paths) > 1:
        raise ConfigError(f"{where}{dashes}one-way takes one {dashes}next; run relayd once for each")
    if udp and not (values[udp] or values["tun"]):
        mend = (
            f'add {udp} = "HOST:PORT", or tun = "NAME"' if file else f"give --{udp} HOST:PORT, or --tun NAME"
        )
        raise ConfigError(f"{where}{dashes}{udp} is missing; {mend}")
    if udp and values["tun-address"] and not values["tun"]:
        raise ConfigError(f"{where}{dashes}tun-address needs a device; name one with {dashes}tun")
    if udp and values["tun"] and values["workers"] > 1:
        raise ConfigError(f"{where}{dashes}tun takes one process; remove {dashes}workers")


def _is_link(role: str, option: str) -> bool:
    return option == "next" or (option == "listen" and role != "entry")


def _require_loopback(name: str, address: Address, file: str | None) -> None:
    if not address.is_loopback:
        use, waive = (
            ('key-file = "link.key"', "insecure = true") if file else ("--key-file link.key", "--insecure")
        )
        raise ConfigError(
            f"{_named(name, address, file)} is not loopback, so the link needs a key. Make one with "
            f"`relayd keygen link.key`, copy it to both ends and add {use}; or add {waive} to go without"
        )


def check(file: str) -> Config:
    """Read a file without making the user's key, since another user may be the one to run it."""
    table = _read_toml(file)
    role = table.pop("role", None)
    if not isinstance(role, str) or role.strip().lower() not in SERVICES:
        shown = shortened(json.dumps(role, default=str))
        problem = "role is missing" if role is None else f"role = {shown} is unknown"
        raise ConfigError(f"{file}: {problem}; write role = one of {', '.join(map(json.dumps, SERVICES))}")
    role = role.strip().lower()
    options, given = options_of(role), dict[str, object]()
    for key, value in table.items():
        name = key.replace("_", "-")
        if name not in options:
            raise ConfigError(f"{file}: {_unknown(shortened(name), role, value)}")
        if name in given:
            raise ConfigError(f"{file}: {name} is set twice; keep one")
        if options[name].most > 1 and value != []:
            given[name] = tuple(
                _parse(name, role, each, file) for each in (value if isinstance(value, list) else [value])
            )
        else:
            given[name] = _parse(name, role, value, file)
    for name, option in options.items():
        if option.required and name not in given:
            example = "/var/lib/relayd" if option.metavar == "DIR" else "HOST:PORT"
            raise ConfigError(f'{file}: {name} is missing; add {name} = "{example}"')
    return _checked(role, given, file)


def _key_files_named(file: str | None, role: str) -> dict[str, object]:
    """What a file says of keys, even if its other settings are wrong."""
    named = {}
    if file:
        with suppress(ConfigError):
            for key, value in _read_toml(file).items():
                if (name := key.replace("_", "-")) in _KEY_OPTIONS and name in options_of(role):
                    named[name] = _parse(name, role, value, file)
    return named


def _read_toml(file: str) -> dict[str, Any]:
    try:
        text = read_text(file, MAX_FILE_BYTES, _without_comments)
    except OSError as error:
        raise ConfigError(f"{file}: cannot read it: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(str(error)) from None
    if _STRING_OR_COMMENT.sub("", text).count(".") > _MAX_BARE_DOTS:
        raise ConfigError(
            f'{file}: has over {_MAX_BARE_DOTS} dots outside quotes, and no key has any; write key = "value"'
        )
    lines = [line.strip() for line in text.replace("\u00a0", " ").split("\n")]
    try:
        table = tomllib.loads("\n".join(lines) + "\n")
        repr(table)  # refuses a number too long to quote in an error
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else ""
        key = re.match(r"([\w-]{1,24})\s*=", line)
        mend = (
            "set each key once" if "overwrite" in str(error) else 'write key = "value", with straight quotes'
        )
        raise ConfigError(
            f"{file}: {key[1] + ': ' if key else ''}not valid TOML: {shortened(str(error), 200)}; {mend}"
        ) from None
    return table


def _without_comments(text: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda match: "" if match["comment"] else match[0], text)


def _parse(name: str, role: str, value: object, file: str) -> object:
    if not isinstance(value, str | int | float):
        raise ConfigError(f'{file}: {name} takes one plain value; write {name} = "..."')
    text = value.strip() if isinstance(value, str) else str(value).lower()
    try:
        check_length(text)
    except ValueError as error:
        raise ConfigError(f"{file}: {name} = {error}") from None
    try:
        return options_of(role)[name].parse(text)
    except ValueError as error:
        cause = str(error).removeprefix(f'"{text}" ')
        cause = f"is not valid: {cause}" if cause.startswith('"') else cause
        raise ConfigError(f"{file}: {name} = {json.dumps(value, ensure_ascii=False)} {cause}") from None


def _unknown(name: str, role: str, value: object) -> str:
    if isinstance(value, dict):
        return f"[{name}] is a section, and there are none; remove that line"
    if roles := [each for option in OPTIONS if option.name == name for each in option.roles]:
        return f"{name} is for {' and '.join(roles)}, not for {role}; remove it"
    import difflib  # only for a mistake, since each module costs a small host memory

    close = difflib.get_close_matches(name.lower(), options_of(role), n=1)
    mend = f"did you mean {close[0]}?" if close else f"`relayd {role} --help` lists the keys"
    return f"unknown key {json.dumps(name)}; {mend}"


def _named(name: str, value: object, file: str | None) -> str:
    return f'{file}: {name} = "{value}"' if file else f"--{name} {value}"


def _keys(values: dict[str, Any], name: str, file: str | None) -> tuple[bytes, ...]:
    given = values.get(name)
    if given is None:
        return ()
    path = _locate(given, file)
    try:
        return keyfile.load(str(path))
    except OSError as error:
        mend = f"; make one with `relayd keygen {path}`" if isinstance(error, FileNotFoundError) else ""
        if isinstance(error, PermissionError) and "RUNTIME_DIRECTORY" in os.environ:
            mend = "; a service is handed its keys only at a start and by `systemctl reload`"
        raise ConfigError(
            f"{_named(name, given, file)}: cannot read {path}: {error.strerror}{mend}"
        ) from None
    except ValueError as error:
        raise ConfigError(f"{_named(name, given, file)}: {error}") from None


def _locate(given: str, file: str | None) -> Path:
    """A relative path in a config file names a copy that systemd made, or else a file beside the config.

    The unit puts copies in its runtime folder for the length of a start or a reload. A unit may also pass a
    key as a credential, or a whole folder of them as the credential `relayd`.
    """
    if file is None:
        return Path(given)
    places = ("RUNTIME_DIRECTORY", ""), ("CREDENTIALS_DIRECTORY", ""), ("CREDENTIALS_DIRECTORY", "relayd_")
    copies = [
        Path(folder, prefix + given)
        for variable, prefix in places
        for folder in os.environ.get(variable, "").split(":")
        if folder
    ]
    return next(filter(os.path.exists, copies), Path(file).parent / given)


def _link(values: dict[str, Any], keys: tuple[bytes, ...]) -> LinkSettings:
    return LinkSettings(
        loss=values["loss"],
        budget=values["budget"],
        budget_cap=values["budget-cap"],
        adaptive=values["policy"] == "adaptive",
        systematic=values["recoding"] == "systematic",
        interleave=values["interleave"],
        rate=values["rate"],
        one_way=values["one-way"],
        keys=keys,
        has_chacha=(has_chacha := _has_chacha()),
        prefers_chacha=_wants_chacha() and has_chacha,
    )


def _has_chacha() -> bool:
    """Also finds out now, and not at the first packet, whether OpenSSL can be used at all."""
    try:
        check_cipher(False)
    except OSError as error:
        raise ConfigError(str(error)) from None
    with suppress(OSError):
        check_cipher(True)
        return True
    return False


def _wants_chacha() -> bool:
    name = os.environ.get("RELAYD_CIPHER") or CIPHERS[not HAS_AES]
    if name not in CIPHERS:
        raise ConfigError(f"RELAYD_CIPHER: {shortened(name)!r} is unknown; use {' or '.join(CIPHERS)}")
    return bool(CIPHERS.index(name))
