"""The embedded queue's log on disk, and mending it after a power cut.

The log is a run of commands, each an array of strings, and a request's are between MULTI and EXEC.
A cut can leave its end half written, or as zeros. Nothing there was answered with a 202, since the
answer waits for the sync.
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
    path: Path
    offset: int
    intact: list[tuple[int, int]]  # the stretches that hold whole commands and transactions

    @property
    def is_tail(self) -> bool:
        return all(end <= self.offset for _, end in self.intact)


def _parse_command(data: mmap.mmap, at: int) -> tuple[bytes, int] | None:
    """The name and the end of the command at this place, if a whole one is there."""
    if not (array := _ARRAY.match(data, at)):
        return None
    name, at = b"", array.end()
    for _ in range(int(array[1])):
        if not (string := _STRING.match(data, at)):
            return None
        end = string.end() + int(string[1])
        if data[end : end + 2] != b"\r\n":
            return None
        name, at = name or data[string.end() : min(end, string.end() + 16)].upper(), end + 2
    return name, at


def _scan_transactions(data: mmap.mmap, start: int) -> tuple[int, int]:
    """Where the whole transactions from `start` end, and where reading stopped."""
    whole, at, is_open = start, start, False
    while command := _parse_command(data, at):
        name, at = command
        if name == b"EXEC" and not is_open:  # these were the rest of a transaction that is damaged
            return start, at
        is_open = name == b"MULTI" or (is_open and name != b"EXEC")
        whole = whole if is_open else at
    return whole, at


def _damage_in_file(path: Path) -> Damage | None:
    if not (size := path.stat().st_size):
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        offset, at = _scan_transactions(data, 0)
        if offset == size:
            return None
        intact = [(0, offset)]
        while found := _COMMAND_START.search(data, at):
            whole, stopped = _scan_transactions(data, found.start())
            intact += [(found.start(), whole)] if whole > found.start() else []
            at = max(stopped, found.start() + 1)
    return Damage(path, offset, intact)


def _log_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("appendonlydir/*.incr.aof"), key=lambda p: int(p.name.split(".")[-3]))


def find_damage(folder: Path) -> list[Damage]:
    """Read the whole of a stopped queue's log."""
    return [damage for path in _log_files(folder) if (damage := _damage_in_file(path))]


def tail_looks_complete(folder: Path) -> bool:
    """A quick look, which is enough to notice a torn tail."""
    for path in _log_files(folder)[-1:]:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 2, 0))
            return file.read() in (b"", b"\r\n")
    return True


def repair(damage: Damage) -> Path:
    """Leave only what is intact. Return the copy that is kept of the file as it was."""
    path = damage.path
    copy = path.parent.with_name(f"{path.name}.damaged-{time.time_ns()}")
    shutil.copy(path, copy)
    with copy.open("rb") as old, (mended := path.with_suffix(".mending")).open("wb") as new:
        os.fsync(old.fileno())
        for start, end in damage.intact:
            old.seek(start)
            while (left := end - old.tell()) > 0:
                new.write(old.read(min(left, 2**20)))
        new.flush()
        os.fsync(new.fileno())
    mended.replace(path)
    return copy
