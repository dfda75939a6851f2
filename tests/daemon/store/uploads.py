"""Gives records to a real folder, as the protocol would."""

import hashlib
import itertools

from relayd.daemon.store.folder import Folder
from relayd.protocol.transfer.files import Delivery, Outcome
from relayd.protocol.wire.records import Entry, Record
from relayd.protocol.wire.replies import Verdict
from tests.daemon.rig import eventually

WEEK = 7 * 86400
_stamps = itertools.count()


def open_folder(path, keep_seconds=WEEK):
    return Folder(str(path), keep_seconds)


def begin(folder, one_way=False):
    return open_folder(folder).begin(Delivery(bytes(12), None, one_way, next(_stamps)))


def put(upload, *records):
    """Returns the results that they bring."""
    before = upload.safe
    upload.put(list(records))
    eventually(lambda: upload.safe > before)
    return [upload.results.popleft() for _ in range(len(upload.results))]


def close(upload):
    upload.close(1)
    eventually(lambda: upload.closed)
    return list(upload.results)


def whole(number, path, data, **described):
    return Record(Entry(number, path, len(data), **described), 0, data, hashlib.sha256(data).digest())


class OneFile:
    in_pieces = True

    def __init__(self, folder, name, size):
        self.entry, self.upload = Entry(0, name.encode(), size, next(_stamps)), begin(folder)
        self._results, self._offset = [], 0

    def put(self, data):
        self._results += put(self.upload, Record(self.entry, self._offset, data))
        self._offset += len(data)

    def finish(self, digest, data=b""):
        self.upload.put([Record(self.entry, self._offset, data, digest)])

    def outcome(self):
        (result,) = self._results + close(self.upload)
        return Outcome(result.verdict != Verdict.FAILED, result.text)


def store(folder, name, data, digest=None, size=None):
    file, digest = OneFile(folder, name, size or len(data)), digest or hashlib.sha256(data).digest()
    if file.in_pieces:
        file.put(data)
    file.finish(digest, b"" if file.in_pieces else data)
    return file.outcome()
