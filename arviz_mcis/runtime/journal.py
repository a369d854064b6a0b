"""A file that only grows, by entries that are there whole or not at all.

After a first line that names the format, each entry is its length and its CRC-32, as two
little-endian integers of 8 and 4 bytes, and then its bytes. An entry that a crash tore fails that
sum, and is cut off when the file is next written to.
"""

import os
import struct
import sys
import time
import zlib
from contextlib import suppress
from pathlib import Path

from arviz_mcis.errors import InputError

_FIRST_LINE = b"arviz-mcis checkpoint 1\n"
_PREFIX = struct.Struct("<QI")
#: Entries survive a kill at once, and a power cut after this long. Less slows a cheap model.
_SYNC_SECONDS = 1.0


class Journal:
    """The file at `path`, which is made if need be and kept from other processes until `close`.

    Attributes
    ----------
    entries : list of memoryview
        The whole entries that it held when it was opened.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.touch()
            self._file = path.open("r+b")
        except OSError as error:
            raise InputError(
                f"The checkpoint cannot be written: {error}. Give the path of a file, in a folder "
                "that exists."
            ) from error
        try:
            self._lock(path)
            self.entries, self._end = _read(self._file.read(), path)
        except BaseException:
            self._file.close()
            raise
        self._synced_at = time.monotonic()

    def _lock(self, path: Path) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        with suppress(OSError):  # Some network file systems have no locks.
            try:
                # Unlike `flock`, this does not pass to forked workers, which may outlive a kill.
                fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except (BlockingIOError, PermissionError):
                raise InputError(
                    f"Another run is using the checkpoint {path}. Wait for it to end, or give this "
                    "one a path of its own."
                ) from None

    def append(self, entry: bytes) -> None:
        """Add `entry` after the last whole one."""
        data = _PREFIX.pack(len(entry), zlib.crc32(entry)) + entry
        data = data if self._end else _FIRST_LINE + data
        self._file.seek(self._end)
        self._file.write(data)
        self._file.truncate()
        self._end += len(data)
        if time.monotonic() - self._synced_at > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced_at = time.monotonic()

    def clear(self) -> None:
        """Drop every entry."""
        self._end = self._file.truncate(0)

    def close(self) -> None:
        """Write everything to the disk, and release the file."""
        with self._file, suppress(OSError):  # The entries were flushed; a result matters more.
            os.fsync(self._file.fileno())


def _read(content: bytes, path: Path) -> tuple[list[memoryview], int]:
    """Return the whole entries, and where they end."""
    if not _FIRST_LINE.startswith(content[: len(_FIRST_LINE)]):
        raise InputError(
            f"{path} is not a checkpoint of this release of arviz-mcis, and was left as it is. "
            "Give another path."
        )
    entries = []
    end = len(_FIRST_LINE)
    while (start := end + _PREFIX.size) <= len(content):
        length, checksum = _PREFIX.unpack_from(content, end)
        entry = memoryview(content)[start : start + length]
        if not 0 < len(entry) == length or zlib.crc32(entry) != checksum:
            break
        entries.append(entry)
        end = start + length
    return entries, end if entries else 0
