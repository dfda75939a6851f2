"""The key that a user's links have when they are given none. It is made on first use.

Such links are on loopback, which every user of the host can send to. Without a key, any of them could store
files or send IP packets as the user who runs a node, either directly or through that user's relay.
"""

import os
import pwd
import secrets
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from relayd.daemon import keyfile
from relayd.daemon.store.disk import make_folders, sync_path

_IN_STATE_FOLDER = "relayd/user.key"


def load() -> tuple[Path, tuple[bytes, ...]]:
    """Return the first usable key file and its keys. Raises ValueError with the fault of each place."""
    faults = {}
    for path, is_in_shared_folder in _places():
        try:
            if not os.path.lexists(path):
                if not is_in_shared_folder:
                    _make_own_folder(path.parent)
                _create(path)
            return path, _read(path)
        except OSError as error:
            faults[path] = error.strerror
        except ValueError as error:
            faults[path] = str(error)
    raise ValueError("; ".join(f"{path}: {fault}" for path, fault in faults.items()))


def _places() -> Iterator[tuple[Path, bool]]:
    """sudo may keep another user's variables, and a system user may have no home to write in."""
    homes = [os.environ.get("HOME", "")]
    with suppress(KeyError):
        homes.append(pwd.getpwuid(os.geteuid()).pw_dir)
    folders = Path(os.environ.get("XDG_STATE_HOME", "")), *(Path(home, ".local/state") for home in homes)
    yield from ((folder / _IN_STATE_FOLDER, False) for folder in folders if folder.is_absolute())
    import tempfile  # seldom needed, and with what it imports it takes 0.8 MiB

    with suppress(FileNotFoundError):  # no temporary folder is writable
        yield Path(tempfile.gettempdir(), f"relayd-{os.geteuid()}.key"), True


def _make_own_folder(folder: Path) -> None:
    """Make nothing inside another user's folder, as root could."""
    if not folder.exists():
        _make_own_folder(folder.parent)
        make_folders(folder, 0o700)
    elif folder.stat().st_uid != os.geteuid():
        raise ValueError(f"{folder} belongs to another user")


def _create(path: Path) -> None:
    """Processes that start together all get the first one's key, and none of them sees it half written."""
    draft = f"{path}.{secrets.token_hex(8)}"
    keyfile.create(draft)
    try:
        with suppress(FileExistsError):
            os.link(draft, path)
    finally:
        os.unlink(draft)
    sync_path(path.parent)


def _read(path: Path) -> tuple[bytes, ...]:
    """The checks are on the open file, so another user cannot swap it after them."""
    with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), errors="replace") as file:
        status = os.fstat(file.fileno())
        if status.st_uid != os.geteuid():
            raise ValueError("it belongs to another user")
        if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise ValueError("other users have access to it, so delete it")
        return keyfile.parse(file.read(keyfile.MAX_FILE_BYTES))
