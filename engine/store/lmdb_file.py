"""The LMDB environment under the store: opening it safely, growing its map, and naming what goes wrong."""

import errno
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import ClassVar, TypeAlias, TypeVar

import lmdb
import msgpack

from twinopt.engine.errors import StoreError, TwinoptError
from twinopt.engine.store.integrity import damage_in
from twinopt.engine.store.lock_choice import choose_file_locks
from twinopt.engine.store.locks import Locks

T = TypeVar("T")
Transaction: TypeAlias = "lmdb.Transaction[bytes]"

FORMAT = 1
DATA = "data.mdb"
SECTIONS = ("meta", "runs", "asked", "notes")
FIRST_MAP_SIZE = 16 * 2**20
# Holds the size and time of data.mdb when it was last closed. If they differ, after a crash or a copy, the store is
# read through before anything is written to it.
CLEAN_CLOSE_MARK = "closed"

_DAMAGE = (
    lmdb.BadTxnError,
    lmdb.CorruptedError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.PanicError,
    lmdb.VersionMismatchError,
)
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))


class LmdbFile:
    """LMDB allows one handle to a process, so `acquire` shares it, and `release` closes it after its last user."""

    _open: ClassVar[dict[Path, "LmdbFile"]] = {}
    _registry = threading.Lock()

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._users = 0
        self._corrupt = self._holds_lock = False
        self._lock = threading.RLock()
        with self._explained():
            folder.mkdir(parents=True, exist_ok=True)
            self.locks = Locks(folder / "claims.lock")
            try:
                self._connect()
            except BaseException:
                self.locks.close()
                raise

    @classmethod
    def acquire(cls, folder: Path) -> "LmdbFile":
        folder = folder.resolve()
        with cls._registry:
            file = cls._open[folder] = cls._open.get(folder) or cls(folder)
            file._users += 1
            return file

    def release(self) -> None:
        with self._registry:
            self._users -= 1
            if not self._users:
                del self._open[self.folder]
                self._connection.close()
                with suppress(OSError), self.locks.alone() as alone:
                    if alone and not self._corrupt:
                        (self.folder / CLEAN_CLOSE_MARK).write_text(self._stamp())
                self.locks.close()

    def read(self, action: Callable[[Transaction], T]) -> T:
        return self._transact(action, write=False)

    def write(self, action: Callable[[Transaction], T]) -> T:
        """Do `action` in one durable transaction. It is called again if the map has to grow."""
        return self._transact(action, write=True)

    @property
    def version(self) -> str:
        """Changes with each write. A compacted file counts its transactions from 1 again, but is another file."""
        with self._lock, self._explained(), self._own_lock(write=False):
            return f"{(self.folder / DATA).stat().st_ino} {self._env.info()['last_txnid']}"

    def copy_to(self, folder: Path) -> None:
        """Write a data.mdb without free pages into an empty folder."""
        # Reading first takes up a map that another process has grown.
        self.read(lambda transaction: None)
        with self._lock, self._explained(), self._own_lock(write=False):
            self._env.copy(str(folder), compact=True)
            with open(folder / DATA, "rb+") as file:
                os.fsync(file.fileno())

    def compact(self) -> bool:
        """Give freed pages back to the disk, unless someone else has the store open."""
        with tempfile.TemporaryDirectory(dir=self.folder) as copy:
            return self.replace_with(Path(copy, DATA), first=lambda: self.copy_to(Path(copy)))

    def replace_with(self, data: Path, first: Callable[[], None] = lambda: None) -> bool:
        """Do `first`, and put `data` in the place of the store. False if someone else has it open, or that fails."""
        with self._lock, self._explained(), self.locks.alone() as alone:
            if not alone or self._users > 1:
                return False
            try:
                first()
            except StoreError:
                return False
            self._connection.close()
            try:
                data.replace(self.folder / DATA)
            except PermissionError:
                # Windows refuses while any program, such as a virus scanner, has the file open.
                return False
            finally:
                self._connect(trusted=True)
            return True

    def damaged(self, detail: object) -> StoreError:
        self._corrupt = True
        cure = "it is left as it is: restore a copy, or use another folder with --cache"
        return StoreError(f"{self.folder}: the cache is damaged ({detail}); {cure}")

    def _connect(self, trusted: bool = False) -> None:
        # Those who open the store take turns, whichever kind of lock they go on to use.
        self._file_locks = True
        with self._own_lock(write=True):
            new = self._open_env()
        try:
            if not (new or trusted):
                self._check_whole()
            with self._own_lock(write=True):
                self.meta, self.runs, self.asked, self.notes = map(self._section, SECTIONS)
        except BaseException:
            self._connection.close()
            raise

    def _open_env(self) -> bool:
        """Returns whether the store is new."""
        data = self.folder / DATA
        size = data.stat().st_size if data.exists() else 0
        self._connection = ExitStack()
        if (held := choose_file_locks(self.folder)) is not None:
            self._connection.callback(os.close, held)
        self._file_locks = held is not None
        try:
            # Read-ahead wastes memory and time on look-ups that are scattered over a large file.
            self._env = lmdb.open(
                str(self.folder),
                max(FIRST_MAP_SIZE, size),
                max_dbs=16,
                readahead=False,
                lock=not self._file_locks,
                lib_version=0,
                mode=0o666,
            )
            self._connection.callback(self._env.close)
            self._env.reader_check()
            # Reading past the end of a cut-off file would kill the process, so this comes before any transaction.
            if (self._env.info()["last_pgno"] + 1) * self._env.stat()["psize"] > data.stat().st_size:
                raise self.damaged("data.mdb is cut short")
            if new := not self._env.stat()["entries"]:
                self.write(self._create)
            self._check_format()
        except BaseException:
            self._connection.close()
            raise
        return new

    @contextmanager
    def _own_lock(self, write: bool) -> Iterator[None]:
        """With file locks, wait to be the only writer or one of the readers."""
        if not self._file_locks or self._holds_lock:
            yield
            return
        with self.locks.holding(b"transaction", shared=not write):
            self._holds_lock = True
            try:
                yield
            finally:
                self._holds_lock = False

    def _create(self, transaction: Transaction) -> None:
        meta, *_ = [self._env.open_db(name.encode(), transaction) for name in SECTIONS]
        transaction.put(b"format", msgpack.packb(FORMAT), overwrite=False, db=meta)
        with suppress(OSError):
            if {path.name for path in self.folder.iterdir()} <= {DATA, "lock.mdb", "claims.lock"}:
                (self.folder / ".gitignore").write_text("*\n")

    def _section(self, name: str) -> "lmdb._Database":
        try:
            return self._resizing(lambda: self._env.open_db(name.encode(), create=False))
        except lmdb.NotFoundError:
            raise self.damaged(f"it has no {name} section, so it may not be twinopt's") from None

    def _check_format(self) -> None:
        meta = self._section("meta")
        version = self.read(lambda transaction: msgpack.unpackb(transaction.get(b"format", b"\xc0", db=meta)))
        if isinstance(version, int) and version > FORMAT:
            cause = f"the cache has format {version}, which is newer than this twinopt reads ({FORMAT})"
            raise StoreError(f"{self.folder}: {cause}; upgrade twinopt, or use another folder with --cache")
        if version != FORMAT:
            raise self.damaged("it has no format version")

    def _check_whole(self) -> None:
        with self.locks.alone() as alone, suppress(OSError):
            seal = self.folder / CLEAN_CLOSE_MARK
            if not alone:
                return
            if not (seal.exists() and seal.read_text() == self._stamp()) and (
                damage := damage_in(self.folder, SECTIONS)
            ):
                raise self.damaged(damage)
            seal.unlink(missing_ok=True)

    def _stamp(self) -> str:
        status = (self.folder / DATA).stat()
        return f"{status.st_size} {status.st_mtime_ns}"

    def _transact(self, action: Callable[[Transaction], T], write: bool) -> T:
        def attempt() -> T:
            with self._env.begin(write=write) as transaction:
                return action(transaction)

        with self._lock, self._explained(), self._own_lock(write) if self._file_locks else nullcontext():
            return self._resizing(attempt)

    def _resizing(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except lmdb.MapResizedError:
                self._env.set_mapsize(0)
            except lmdb.MapFullError:
                self._env.set_mapsize(2 * self._env.info()["map_size"])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except TwinoptError:
            raise
        except (*_DAMAGE, ValueError, KeyError, TypeError, msgpack.UnpackException) as error:
            raise self.damaged(_cause(error) if isinstance(error, lmdb.Error) else "an entry cannot be read") from error
        except (lmdb.Error, OSError) as error:
            cause = _cause(error)
            # LMDB reports a write that stopped halfway as an I/O error.
            if cause in map(os.strerror, (*_NO_ROOM, errno.EIO)) or isinstance(error, lmdb.DiskError):
                state = "full or failing" if cause == os.strerror(errno.EIO) else "full"
                cure = "the runs stored so far are safe: free some space and run the same command again"
                raise StoreError(f"{self.folder}: the disk is {state}; {cure}") from error
            cure = "it needs a writable folder on a local disk with free space (--cache)"
            if cause == os.strerror(errno.EAGAIN):
                cure = "a command in another container is using it: wait for that, or give another folder (--cache)"
            elif cause == os.strerror(errno.EACCES) and os.access(self.folder, os.W_OK):
                cure = "its files are not yours to write: have their owner run chmod -R g+w on it, or use --cache"
            raise StoreError(f"{self.folder}: the cache cannot be used ({cause}); {cure}") from error


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error).rpartition(": ")[2]
