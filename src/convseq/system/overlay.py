"""A file object whose writes stay in memory."""

import io
import os
from collections.abc import Iterator
from typing import Any

PAGE = 4096


class Overlay(io.RawIOBase):
    """A file as it would be after some writes, which are kept in memory by page."""

    def __init__(self, base: io.FileIO) -> None:
        self._base, self._position = base, 0
        self.base_size = self.size = os.fstat(base.fileno()).st_size
        self.pages: dict[int, bytearray] = {}

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        # Never shorter than it was: bytes beyond HDF5's own end are not ours to drop.
        self.size = max(self._position if size is None else size, self.base_size)
        return self.size

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        for page, inside, outside in self._spans(len(target)):
            target[outside] = (self.pages.get(page) or self.original(page))[inside]
        return len(target)

    def write(self, data: Any) -> int:
        source = memoryview(data).cast("B")
        for page, inside, outside in self._spans(len(source)):
            if page not in self.pages:
                self.pages[page] = self.original(page)
            self.pages[page][inside] = source[outside]
        self.size = max(self.size, self._position)
        return len(source)

    def original(self, page: int) -> bytearray:
        return bytearray(read_at(self._base, page * PAGE, PAGE).ljust(PAGE, b"\0"))

    def _spans(self, length: int) -> Iterator[tuple[int, slice, slice]]:
        done = 0
        while done < length:
            page, start = divmod(self._position, PAGE)
            count = min(PAGE - start, length - done)
            yield page, slice(start, start + count), slice(done, done + count)
            done, self._position = done + count, self._position + count


def read_at(file: io.FileIO, offset: int, size: int) -> bytes:
    file.seek(offset)
    parts = []
    while size and (part := file.read(size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)
