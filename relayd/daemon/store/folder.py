"""A receiver's store: it starts uploads, and clears away what earlier ones have left."""

from relayd.daemon.store.expiry import Sweeper
from relayd.daemon.store.output import Output
from relayd.daemon.store.upload import DiskUpload
from relayd.protocol.transfer.files import Delivery

_THREADS = 16  # on a disk that hangs, an upload that has ended keeps its thread


class Folder:
    def __init__(self, path: str, keep_seconds: float, allows_execute: bool = False) -> None:
        """Make the folder ready. Raises OSError if files cannot be stored in it."""
        self.output = Output(path)
        self.keep_seconds, self.allows_execute = keep_seconds, allows_execute
        self._sweeper = Sweeper(self.output.path)
        self._uploads: list[DiskUpload] = []
        self._sweeper.tidy()
        self.sweep()

    def begin(self, delivery: Delivery) -> DiskUpload | None:
        self._uploads = [upload for upload in self._uploads if not upload.closed]
        if len(self._uploads) >= _THREADS:
            return None
        self._uploads.append(DiskUpload(self.output, delivery, self.allows_execute, self._uploads))
        return self._uploads[-1]

    def sweep(self) -> None:
        self._sweeper.sweep(self.keep_seconds)
