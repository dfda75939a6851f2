"""The output folder itself, and what its file system can do."""

import os
import stat
import zlib
from contextlib import suppress
from pathlib import Path

from relayd.daemon.store import disk, renaming, saved


class Output:
    def __init__(self, path: str | Path) -> None:
        """Make it if need be. Raises OSError if it takes no files."""
        self.path = Path(path).absolute()
        self.needs_placeholders = True  # it cannot give a name in one step without replacing what has it
        self.can_exchange = False
        disk.make_folders(self.path)
        status = self.path.stat()
        self._mode, self._group = stat.S_IMODE(status.st_mode), status.st_gid
        # Clones of one disk image differ in their boot, and containers on one host in their folder.
        self.identity = zlib.crc32(f"{disk.boot_id()} {status.st_dev} {status.st_ino}".encode())
        first, second = (saved.scratch_path(self.path) for _ in range(2))
        renaming.create_empty(first, 0o777)
        try:
            self.allowed_mode = first.stat().st_mode & 0o777  # by the umask, or the folder's default ACL
            self.folds_case = os.path.lexists(first.with_name(first.name.upper()))
            with suppress(OSError):  # if the fault lasts, each upload will name it
                self.needs_placeholders = not renaming.rename_atomically(first, second)
                first.touch()
                self.can_exchange = renaming.exchange(first, second)
        finally:
            first.unlink(missing_ok=True)
            second.unlink(missing_ok=True)

    def restore(self) -> None:
        """Make it again if it has been removed, for the same readers as before. Raises OSError."""
        if not self.path.is_dir():
            disk.make_folders(self.path, self._mode & 0o700)
            with suppress(OSError):  # it stays private, if this user cannot give it to that group
                os.chown(self.path, -1, self._group)
                self.path.chmod(self._mode & 0o777)
                self.path.chmod(self._mode)  # systemd's RestrictSUIDSGID may refuse this one
