"""Change a file so that a kill or a full disk never loses what was in it.

HDF5 writes are not atomic, so the library never touches the file itself. It writes to an
overlay in memory, and the finished changes are then applied in one of two ways. A small file is
copied, changed and renamed over the original. For a large one, the bytes about to be replaced
are first saved in a journal, from which `recover` puts them back.
"""

import ctypes
import hashlib
import io
import os
import shutil
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from convseq.errors import ConvSeqError, warn
from convseq.system.locks import check_no_writer, locked
from convseq.system.outputs import check_folder, unwritable
from convseq.system.overlay import PAGE, Overlay, read_at

COPY_LIMIT = 256 * 2**20  # bytes
_MAGIC = b"convseq journal 1\n"
_COPYFILE_METADATA = 7  # in macOS's copyfile.h: the access list, the mode and extended attributes


class _Patch(NamedTuple):
    offset: int
    old: bytes
    new: bytes


@contextmanager
def transaction(path: Path, *, commit: bool = True) -> Iterator[Overlay]:
    """Lock a file and yield an overlay. Its writes reach the file if the block ends normally."""
    path = path.resolve()
    with _locked(path) as file:
        _roll_back(path, file)
        check_folder(path.parent)
        check_no_writer(path, file)
        overlay = Overlay(file)
        yield overlay
        if not commit:
            return
        patches, tail = _changes(overlay)
        try:
            if not (_suits_copying(path, overlay.size) and _by_copy(path, file, patches, tail)):
                _by_journal(path, file, patches, tail)
        except OSError as error:
            raise ConvSeqError(
                f"Could not write to {path}: {error.strerror or error}. Its content is unchanged. "
                "Free some space, or write to a new file elsewhere."
            ) from error


def recover(path: Path) -> None:
    """Undo a write to this file that was cut short, if there was one."""
    path = path.resolve()
    if _beside(path, "journal").exists():
        with _locked(path) as file:
            _roll_back(path, file)


def create(path: Path, content: bytes) -> None:
    """Make a new file that appears whole or not at all, and never replaces another."""
    draft = _beside(path, f"{os.urandom(4).hex()}-draft")
    try:
        _write_file(draft, content)
        try:
            os.link(draft, path)
        except OSError:
            if path.exists():
                raise
            os.replace(draft, path)  # a file system without hard links
        _sync_folder(path)
    except OSError as error:
        raise ConvSeqError(
            f"Could not create {path}: {error.strerror}. Choose another place or name."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _beside(path: Path, role: str) -> Path:
    return path.with_name(f"{path.name}.convseq-{role}")


@contextmanager
def _locked(path: Path) -> Iterator[io.FileIO]:
    if cause := unwritable(path):
        remedy = "Write the result to a new file instead (-o)."
        if _beside(path, "journal").exists():
            remedy = "An unfinished write to it must be undone, so make it writable."
        raise ConvSeqError(f"{path} {cause}. {remedy}")
    with locked(path) as file:
        yield file


def _changes(overlay: Overlay) -> tuple[list[_Patch], bytes]:
    """The changes within the old file, and what follows its end."""
    patches = []
    for page in sorted(overlay.pages):
        size = min(PAGE, overlay.base_size - page * PAGE)
        if size > 0 and (old := overlay.original(page)[:size]) != (
            new := overlay.pages[page][:size]
        ):
            patches.append(_Patch(page * PAGE, bytes(old), bytes(new)))
    tail = bytearray(overlay.size - overlay.base_size)
    overlay.seek(overlay.base_size)
    if tail:
        overlay.readinto(tail)
    return patches, bytes(tail)


def _apply(file: io.FileIO, patches: list[_Patch], tail: bytes) -> None:
    _write(file, os.fstat(file.fileno()).st_size, tail)
    _sync(file)
    for patch in patches:
        _write(file, patch.offset, patch.new)
    _sync(file)


def _suits_copying(path: Path, size: int) -> bool:
    """A rename would part a file from its other hard links, and Windows refuses it when open."""
    room = shutil.disk_usage(path.parent).free > 2 * size
    return size <= COPY_LIMIT and room and path.stat().st_nlink == 1 and sys.platform != "win32"


def _by_copy(path: Path, file: io.FileIO, patches: list[_Patch], tail: bytes) -> bool:
    """Returns False, with nothing changed, if a copy could not keep the file's owner or tags."""
    draft, status = _beside(path, "copy"), path.stat()
    try:
        with io.FileIO(draft, "x") as copy:
            try:
                os.chown(draft, status.st_uid, status.st_gid)
            except PermissionError:
                return False
            shutil.copystat(path, draft)
            # On a Mac that leaves out Finder's tags and the access list.
            fcopyfile = getattr(ctypes.CDLL(None), "fcopyfile", None)
            if fcopyfile and fcopyfile(file.fileno(), copy.fileno(), None, _COPYFILE_METADATA):
                return False
            for offset in range(0, status.st_size, 2**24):
                _write(copy, offset, read_at(file, offset, 2**24))
            _apply(copy, patches, tail)
        os.replace(draft, path)
        _sync_folder(path)
    finally:
        draft.unlink(missing_ok=True)
    return True


def _by_journal(path: Path, file: io.FileIO, patches: list[_Patch], tail: bytes) -> None:
    size, journal = os.fstat(file.fileno()).st_size, _beside(path, "journal")
    # The first page is always listed: it holds HDF5's own record of the file's end.
    if not patches or patches[0].offset:
        patches = [_Patch(0, *[read_at(file, 0, PAGE)] * 2), *patches]
    body = _MAGIC + struct.pack("<QQ", size, size + len(tail))
    body += b"".join(struct.pack("<QQ", p.offset, len(p.old)) + p.old + p.new for p in patches)
    try:
        _write_file(journal, body + hashlib.sha256(body).digest())
        _sync_folder(path)
        _apply(file, patches, tail)
    except BaseException:
        with suppress(OSError):  # if this fails too, the journal stays for the next command
            _restore(path, file, patches, size)
        raise
    with suppress(OSError):  # a virus scanner may hold it; the next command removes it
        journal.unlink()
    _sync_folder(path)


def _restore(path: Path, file: io.FileIO, patches: list[_Patch], size: int) -> None:
    for patch in patches:
        if read_at(file, patch.offset, len(patch.old)) != patch.old:
            _write(file, patch.offset, patch.old)
    _sync(file)
    os.ftruncate(file.fileno(), size)
    _sync(file)
    _beside(path, "journal").unlink(missing_ok=True)


def _roll_back(path: Path, file: io.FileIO) -> None:
    _beside(path, "copy").unlink(missing_ok=True)
    journal = _beside(path, "journal")
    if not journal.exists():
        return
    content = journal.read_bytes()
    body = content[:-32]
    if hashlib.sha256(body).digest() != content[-32:]:
        journal.unlink()  # the journal was never finished, so the file was never touched
        return
    (old_size, new_size), patches = struct.unpack_from("<QQ", body, len(_MAGIC)), []
    place = len(_MAGIC) + 16
    while place < len(body):
        offset, size = struct.unpack_from("<QQ", body, place)
        place += 16 + 2 * size
        patches.append(
            _Patch(offset, body[place - 2 * size : place - size], body[place - size : place])
        )
    current = os.fstat(file.fileno()).st_size
    if not old_size <= current <= new_size or not all(_is_ours(file, patch) for patch in patches):
        raise ConvSeqError(
            f"A write to {path} was cut short, and the file has been changed or replaced since, "
            "so it cannot be undone safely. If the file opens and is complete, delete "
            f"{journal.name}; otherwise restore it from a copy."
        )
    if current == new_size and all(read_at(file, p.offset, len(p.new)) == p.new for p in patches):
        journal.unlink()  # only the clean-up was missed
        return
    _restore(path, file, patches, old_size)
    warn(
        [f"A write to {path} had been cut short. It was undone, and the file is as it was before."]
    )


def _is_ours(file: io.FileIO, patch: _Patch) -> bool:
    """Whether each byte is as it was or as the write would have left it."""
    now, old, new = (
        np.frombuffer(data, np.uint8)
        for data in (read_at(file, patch.offset, len(patch.old)), patch.old, patch.new)
    )
    return bool(((now == old) | (now == new)).all())


def _write(file: io.FileIO, offset: int, data: bytes) -> None:
    file.seek(offset)
    rest = memoryview(data)
    while len(rest):
        rest = rest[os.write(file.fileno(), rest) :]


def _write_file(path: Path, content: bytes) -> None:
    with io.FileIO(path, "x") as file:
        _write(file, 0, content)
        _sync(file)


def _sync(file: io.FileIO) -> None:
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # where fsync leaves the drive free to reorder the writes
        import fcntl

        with suppress(OSError, AttributeError):  # not every file system can
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)


def _sync_folder(path: Path) -> None:
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
