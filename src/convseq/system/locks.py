"""Take turns at a file with other writers, and with HDF5's readers."""

import glob
import io
import os
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from convseq.errors import ConvSeqError

_LOOKS = 20
_READER_WAIT, _WRITER_WAIT = 2.0, 20.0  # seconds
# On Windows no other handle can read a locked byte. HDF5 locks every offset, so one beyond any
# file's end keeps it out as well.
_WINDOWS_BYTE = 2**43


@contextmanager
def locked(path: Path, *, shared: bool = False) -> Iterator[io.FileIO]:
    """Take the lock that HDF5 itself uses. Only a `shared` one lets the path be opened again."""
    start = reader_since = time.monotonic()
    while True:
        with io.FileIO(path, "r" if shared else "r+") as file:
            with _lock(file, shared=shared) as held:
                # Another writer may have renamed a new file into place while this one waited.
                if held and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    yield file
                    return
            now = time.monotonic()
            with _lock(file, shared=True) as only_readers:
                reader_since = reader_since if only_readers else now
        if now - reader_since > _READER_WAIT or now - start > _WRITER_WAIT:
            raise ConvSeqError(
                f"{path} is open elsewhere. Close it first (data.close() in pynapple, io.close() "
                "in pynwb), or write the result to a new file."
            )
        time.sleep(0.05)


@contextmanager
def _lock(file: io.FileIO, *, shared: bool) -> Iterator[bool]:
    """Whether the lock was free. Windows may be slow to drop it if the file is merely closed."""
    try:
        _set_lock(file, shared=shared)
    except (BlockingIOError, PermissionError):
        yield False
    except OSError as error:
        raise ConvSeqError(
            f"{file.name} is on a file system that cannot lock it. Write the result to a new file "
            "instead."
        ) from error
    else:
        try:
            yield True
        finally:
            with suppress(OSError):
                _set_lock(file, release=True)


def _set_lock(file: io.FileIO, *, shared: bool = False, release: bool = False) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(_WINDOWS_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK if release else msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        kind = fcntl.LOCK_UN if release else fcntl.LOCK_SH if shared else fcntl.LOCK_EX
        fcntl.flock(file, kind | fcntl.LOCK_NB)


def check_no_writer(path: Path, file: io.FileIO) -> None:
    """Refuse a file that is open for writing with no lock, where Linux shows that."""
    status, own = os.fstat(file.fileno()), f"/proc/{os.getpid()}/fd/{file.fileno()}"
    for handle in glob.glob("/proc/[0-9]*/fd/*"):
        with suppress(OSError):
            # The name is compared first, since following a handle can hang on a lost mount.
            same = Path(os.readlink(handle)).name == path.name and os.path.samestat(
                os.stat(handle), status
            )
            if (
                same
                and handle != own
                and os.lstat(handle).st_mode & stat.S_IWUSR
                and not _is_waiting(handle)
            ):
                raise ConvSeqError(
                    f"{path} is open for writing in process {handle.split('/')[2]}. Close it "
                    "there, or write the result to a new file (-o)."
                )


def _is_waiting(handle: str) -> bool:
    """Another convseq opens the file for an instant whenever it tries the lock."""
    target = os.readlink(handle)
    for _ in range(_LOOKS):
        time.sleep(0.013)
        if not os.path.lexists(handle) or os.readlink(handle) != target:
            return True
    return False
