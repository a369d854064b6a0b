"""A file that only grows, by entries that are there whole or not at all.

After a first line that names the format, each entry is its length and its CRC-32, as two
little-endian integers of 8 and 4 bytes, and then its bytes. A last entry that a crash tore is cut
off when the file is next written to. A damaged one is skipped, and those after it still count.
"""

import os
import re
import struct
import sys
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from arviz_mcis.errors import InputError

_FIRST_LINE = b"arviz-mcis checkpoint 1\n"
_PREFIX = struct.Struct("<QI")
#: Where an entry may start: at a length between 1 byte and 4 GB.
_LENGTH = re.compile(rb"(?=(?!\0{4}).{4}\0{4})", re.DOTALL)
#: Entries survive a kill at once, and a power cut after this long. Less slows a cheap model.
_SYNC_SECONDS = 1.0

#: The process, device and inode of each open journal.
_IN_USE: set[tuple[int, int, int]] = set()
_IN_USE_LOCK = threading.Lock()


class Journal:
    """The file at `path`, which is made if need be and kept from other runs until `close`.

    Attributes
    ----------
    entries : list of memoryview
        The whole entries that it held when it was opened.
    damage : dict
        The bytes that were skipped, by the number of whole entries before them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with ExitStack() as stack:
            try:
                path.touch()
                stack.enter_context(_kept_from_threads(path))
                # A buffer would keep the bytes of a failed write, and fail again on closing.
                self._file = stack.enter_context(path.open("r+b", buffering=0))
            except OSError as error:
                raise InputError(
                    f"The checkpoint cannot be written: {error}. Give the path of a file, in a "
                    "folder that exists and has room."
                ) from error
            _keep_from_processes(self._file, path)
            self.entries, self.damage, self._end = _read(self._file.read(), path)
            self._stack = stack.pop_all()
        self._synced_at = time.monotonic()

    def append(self, entry: bytes) -> None:
        """Add `entry` after the last whole one. After an `OSError` it may be added again."""
        data = _PREFIX.pack(len(entry), zlib.crc32(entry)) + entry
        data = data if self._end else _FIRST_LINE + data
        self._file.seek(self._end)
        written = 0
        while written < len(data):
            written += self._file.write(data[written:])
        self._file.truncate()
        if time.monotonic() - self._synced_at > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()
        self._end += len(data)

    def clear(self) -> None:
        """Drop every entry."""
        self._end = self._file.truncate(0)

    def close(self) -> None:
        """Write everything to the disk, and release the file."""
        with suppress(OSError), self._stack:  # The entries were written; a result matters more.
            os.fsync(self._file.fileno())


@contextmanager
def _kept_from_threads(path: Path) -> Iterator[None]:
    """Refuse a file that this process has open. The system's lock tells only processes apart.

    This comes before opening it, since closing any handle would release that lock.
    """
    status = path.stat()
    key = os.getpid(), status.st_dev, status.st_ino
    with _IN_USE_LOCK:
        if key in _IN_USE:
            raise _in_use(path)
        _IN_USE.add(key)
    try:
        yield
    finally:
        _IN_USE.remove(key)


def _keep_from_processes(file: IO[bytes], path: Path) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    with suppress(OSError):  # Some network file systems have no locks.
        try:
            # Unlike `flock`, this does not pass to forked workers, which may outlive a kill.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise _in_use(path) from None


def _in_use(path: Path) -> InputError:
    return InputError(
        f"Another run is using the checkpoint {path}. Wait for it to end, or give this one a path "
        "of its own."
    )


def _read(content: bytes, path: Path) -> tuple[list[memoryview], dict[int, int], int]:
    """Return the whole entries, the damage between them, and where the last one ends."""
    if not _FIRST_LINE.startswith(content[: len(_FIRST_LINE)]):
        raise InputError(
            f"{path} is not a checkpoint of this release of arviz-mcis, or its first line is "
            "damaged. It was left as it is. Give another path."
        )
    entries: list[memoryview] = []
    damage = {}
    end = len(_FIRST_LINE)
    while found := _next_entry(content, end):
        start, entry = found
        if start > end:
            damage[len(entries)] = start - end
        entries.append(entry)
        end = start + _PREFIX.size + len(entry)
    if not _is_torn(content[end:]):
        damage[len(entries)] = len(content) - end
    return entries, damage, end if entries else 0


def _next_entry(content: bytes, position: int) -> tuple[int, memoryview] | None:
    """Return the first whole entry from `position` on, and where its prefix starts."""
    for match in _LENGTH.finditer(content, position, len(content) - 4):
        length, checksum = _PREFIX.unpack_from(content, match.start())
        entry = memoryview(content)[match.start() + _PREFIX.size :][:length]
        if len(entry) == length and zlib.crc32(entry) == checksum:
            return match.start(), entry
    return None


def _is_torn(tail: bytes) -> bool:
    """Whether the `tail` after the last whole entry is at most the beginning of another."""
    if len(tail) < _PREFIX.size:
        return True
    length, checksum = _PREFIX.unpack_from(tail)
    return length > len(tail) - _PREFIX.size and zlib.crc32(tail[_PREFIX.size :]) != checksum
