"""Finds and repairs damage in the embedded queue's log, which is Valkey's append-only file.

The log is a sequence of commands in the Redis protocol. The commands of one request are between
MULTI and EXEC. A power cut can leave the end of the log half written, or filled with zeros. No
request in that part was answered with a 202, because the answer waits for the sync to disk.
"""

import mmap
import os
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

_ARRAY, _STRING = re.compile(rb"\*([1-9]\d{0,8})\r\n"), re.compile(rb"\$(\d{1,10})\r\n")
_COMMAND_START = re.compile(rb"\*[1-9]\d{0,8}\r\n\$\d\d?\r\n[A-Za-z]+\r\n")


class Damage(NamedTuple):
    """The damage in one file of the log."""

    path: Path
    offset: int  # where the first damage begins
    intact: list[tuple[int, int]]  # the byte ranges that hold whole commands and transactions

    @property
    def is_tail(self) -> bool:
        """Whether nothing after the damage is intact, as after an interrupted write."""
        return all(end <= self.offset for _, end in self.intact)


def _parse_command(data: mmap.mmap, position: int) -> tuple[bytes, int] | None:
    """The name and end offset of the command at this position, or None if it is incomplete."""
    if not (array := _ARRAY.match(data, position)):
        return None
    name, position = b"", array.end()
    for _ in range(int(array[1])):
        if not (string := _STRING.match(data, position)):
            return None
        end = string.end() + int(string[1])
        if data[end : end + 2] != b"\r\n":
            return None
        name, position = name or data[string.end() : min(end, string.end() + 16)].upper(), end + 2
    return name, position


def _scan_transactions(data: mmap.mmap, start: int) -> tuple[int, int]:
    """Read from `start`. Return where the complete transactions end, and where reading stopped."""
    complete_until, position, is_open = start, start, False
    while command := _parse_command(data, position):
        name, position = command
        if name == b"EXEC" and not is_open:  # the scan began inside a damaged transaction
            return start, position
        is_open = name == b"MULTI" or (is_open and name != b"EXEC")
        complete_until = complete_until if is_open else position
    return complete_until, position


def _damage_in_file(path: Path) -> Damage | None:
    if not (size := path.stat().st_size):
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        offset, position = _scan_transactions(data, 0)
        if offset == size:
            return None
        intact = [(0, offset)]
        while found := _COMMAND_START.search(data, position):
            complete_until, stopped = _scan_transactions(data, found.start())
            intact += [(found.start(), complete_until)] if complete_until > found.start() else []
            position = max(stopped, found.start() + 1)
    return Damage(path, offset, intact)


def _log_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("appendonlydir/*.incr.aof"), key=lambda p: int(p.name.split(".")[-3]))


def find_damage(folder: Path) -> list[Damage]:
    """Scan the whole log. The server must be stopped."""
    return [damage for path in _log_files(folder) if (damage := _damage_in_file(path))]


def tail_looks_complete(folder: Path) -> bool:
    """A fast check of the last two bytes of the log, to notice an interrupted write."""
    for path in _log_files(folder)[-1:]:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 2, 0))
            return file.read() in (b"", b"\r\n")
    return True


def repair(damage: Damage) -> Path:
    """Rewrite the file with only its intact parts. Return the path of a copy of the original."""
    path = damage.path
    copy = path.parent.with_name(f"{path.name}.damaged-{time.time_ns()}")
    shutil.copy(path, copy)
    with copy.open("rb") as old, (repaired := path.with_suffix(".repairing")).open("wb") as new:
        os.fsync(old.fileno())
        for start, end in damage.intact:
            old.seek(start)
            while (remaining := end - old.tell()) > 0:
                new.write(old.read(min(remaining, 2**20)))
        new.flush()
        os.fsync(new.fileno())
    repaired.replace(path)
    return copy
