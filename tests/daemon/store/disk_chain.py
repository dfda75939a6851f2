"""The simulator's chain with a real disk at each end, and a disk that loses whatever was not synced."""

import os
import stat
from pathlib import Path

from relayd.daemon.sources import Sources
from relayd.daemon.store.upload import Writer
from relayd.lab.chains import FileChain
from relayd.protocol.transfer.files import File, Listing
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.transfer.sender import FileSender
from relayd.protocol.wire.records import Entry, EntryKind
from tests.daemon.store.uploads import open_folder
from tests.protocol.helpers import run_for

DISK_TIME = 0.005


class _Upload(Writer):
    """It writes between the node's turns, and stops when the node has gone."""

    def __init__(self, chain, delivery):
        super().__init__(chain.output, delivery, False)
        self._chain, self._node = chain, chain.hosts[-1].node
        self.look()

    def put(self, block):
        self._later(lambda: self.write([block]))

    shelve = put

    def close(self, entries):
        self._later(lambda: (self.finish(entries), setattr(self, "closed", True)))

    def _later(self, work):
        chain = self._chain
        chain.network.at(chain.network.now + DISK_TIME, lambda: chain.hosts[-1].node is self._node and work())


class DiskChain(FileChain):
    def __init__(self, inbox, path, *settings, **options):
        self.inbox = inbox
        super().__init__(path, *settings, **options)

    def new_receiver(self):
        self.output = open_folder(self.inbox).output
        receiver = Receiver(self.network.rng(), self.settings, lambda delivery: _Upload(self, delivery))
        receiver.file_receiver.store = self.output.identity
        return receiver

    def restart_receiver(self):
        self.receiver = self.hosts[-1].node = self.new_receiver()

    def begin(self, job):
        """From a new process. A job is a listing, or a path."""
        host, old = self.hosts[0], self.sender
        self.sender = host.node = FileSender(self.network.rng(), self.settings, old._job.source, old.one_way)
        host.address += b"'"
        self.start_file(Sources([str(job)], None).listing if isinstance(job, Path) else job)

    def carry(self, job):
        """Returns the outcome, and the bytes that went on the first link."""
        before = self.links[0].forward.counts.bytes
        self.begin(job)
        outcome = self.finish(600)
        run_for(self, 5)
        return outcome, self.links[0].forward.counts.bytes - before


def stream(data, name=b"stream"):
    entry = Entry(0, name, 0, 0, EntryKind.STREAM)
    return Listing([entry], lambda _: File(name, 0, lambda at, length: data[at : at + min(length, 50_000)]))


class PowerSupply:
    """Follows what has been synced. `on_cut` is called before the nth call that writes."""

    def __init__(self, monkeypatch, nth=0, on_cut=None):
        self.calls, self._nth, self._on_cut = 0, nth, on_cut
        self._synced, self._held = {}, {}
        for name in ("pwrite", "rename", "unlink", "mkdir"):
            monkeypatch.setattr(os, name, self._counted(getattr(os, name)))
        monkeypatch.setattr(os, "fsync", self._counted(self._sync))

    def restore(self, root, into, names_survive):
        """What a disk would hold. A journal may have kept names whose contents are lost."""
        into.mkdir()
        names = self._names(root) if names_survive else self._synced.get(root, {})
        for name, inode in names.items():
            if stat.S_ISDIR(os.fstat(self._held[inode]).st_mode):
                self.restore(inode, into / name, names_survive)
            else:
                (into / name).write_bytes(self._synced.get(inode, b""))

    def cut(self, folder, into, names_survive):
        self.restore(self._hold(folder), into, names_survive)

    def close(self):
        for descriptor in self._held.values():
            os.close(descriptor)

    def _counted(self, call):
        def counted(*arguments, **options):
            self.calls += 1
            if self.calls == self._nth:
                self._on_cut()
            return call(*arguments, **options)

        return counted

    def _hold(self, path):
        """It stays open, so that no other file gets its number."""
        inode = os.stat(path).st_ino
        if inode not in self._held:
            self._held[inode] = os.open(path, os.O_RDONLY)
        return inode

    def _names(self, inode):
        folder = Path(f"/proc/self/fd/{self._held[inode]}")
        return {name: self._hold(folder / name) for name in os.listdir(folder)}

    def _sync(self, descriptor):
        inode = self._hold(path := Path(f"/proc/self/fd/{descriptor}"))
        self._synced[inode] = self._names(inode) if path.is_dir() else path.read_bytes()
