"""Series keys and unit paths: validation, hierarchy, sorting and sharding.

A series key is a path such as `plant/kiln-1/temperature`. Each prefix of it is a unit: here
`plant/kiln-1`, `plant`, and the root unit, whose path is empty.
"""

import re
import unicodedata
import zlib
from collections.abc import Iterable

import numpy as np

from models.arrays import Ints

SHARDS = 16  # part of the stored format: a series' shard never changes
MAX_KEY_LENGTH = 512  # characters; at four bytes each it still fits a PostgreSQL index entry
MAX_KEY_DEPTH = 32
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")
_NUMBER = re.compile("0*([0-9]+)")
_ACCENTS = re.compile("[\u0300-\u036f]")


def key_problem(key: str) -> str | None:
    """Why `key` is not a valid series key or unit path, or None if it is valid."""
    if len(key) > MAX_KEY_LENGTH:
        return f"is {len(key):,} characters long; the limit is {MAX_KEY_LENGTH}"
    if not key.strip():
        return "is empty; give a path such as plant/kiln-1/temperature"
    if _UNPRINTABLE.search(key):
        return f"{key!r} contains a control character; remove it"
    parts = key.split("/")
    if "" in parts:
        return f"{key!r} has an empty part; remove the leading, trailing or doubled slash"
    if "." in parts or ".." in parts:
        return f"{key!r} has a part that is only dots, which no URL can address; rename it"
    if len(parts) > MAX_KEY_DEPTH:
        return f"has {len(parts)} parts; the limit is {MAX_KEY_DEPTH}"
    return None


def validate_key(key: str) -> str:
    """`key_problem` as a pydantic validator."""
    if problem := key_problem(key):
        raise ValueError(problem)
    return key


def _suspect_indexes(lines: bytes, count: int) -> Iterable[int]:
    """The indexes of the keys that may be invalid, from one vectorised scan of all of them.

    `lines` holds the `count` keys in UTF-8, one on each line.
    """
    text = np.frombuffer(b"\n" + lines + b"\n", np.uint8)
    separators = np.flatnonzero((text == ord("/")) | (text < ord(" ")) | (text == 0x7F))
    line_breaks = np.flatnonzero(text[separators] != ord("/"))  # indexes into `separators`
    if len(line_breaks) != count + 1:  # some key contains a control character
        return range(count)
    first_bytes = text[separators[:-1] + 1]  # of each part of each key
    depths, lengths = np.diff(line_breaks), np.diff(separators[line_breaks])
    is_suspect = (depths > MAX_KEY_DEPTH) | (lengths > MAX_KEY_LENGTH)
    # A key with one part that starts outside ASCII may consist only of Unicode spaces.
    is_suspect |= (depths == 1) & (first_bytes[line_breaks[:-1]] > 0x7F)
    suspect_parts = np.flatnonzero(
        (first_bytes <= ord(" ")) | (first_bytes == ord(".")) | (first_bytes == ord("/"))
    )
    is_suspect[line_breaks.searchsorted(suspect_parts, "right") - 1] = True
    return np.flatnonzero(is_suspect).tolist()


def key_problems(keys: list[str], lines: bytes | None = None) -> dict[str, str]:
    """An error message for each invalid key. It is faster if also given them as UTF-8 `lines`."""
    if lines is not None:
        keys = [keys[index] for index in _suspect_indexes(lines, len(keys))]
    return {key: f"series: {problem}" for key in keys if (problem := key_problem(key))}


def shards_of(keys: list[str]) -> Ints:
    return np.fromiter(map(zlib.crc32, map(str.encode, keys)), np.int64, len(keys)) % SHARDS


def shard_of(key: str) -> int:
    return zlib.crc32(key.encode()) % SHARDS


def path_and_ancestors(path: str) -> list[str]:
    """`path`, then each unit above it, ending with the root."""
    chain = [path]
    while path:
        path = path.rpartition("/")[0]
        chain.append(path)
    return chain


def is_within(path: str, unit: str) -> bool:
    """Whether `path` is `unit` itself or is below it."""
    return not unit or path == unit or path.startswith(unit + "/")


def natural_sort_key(path: str) -> str:
    """A sort key that puts line-2 before line-10, and ignores case and accents."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFD", path.casefold())).replace("/", "\x01")
    return _NUMBER.sub(lambda match: f"{len(match[1]):03}{match[1]}", plain) + "\x00" + path


def residual_keys(key: str, members: list[str]) -> list[str]:
    """The keys of a joint's residual series: one for each member except the first.

    Each is the joint's `key`, followed by the member's key without the units that all share.
    """
    paths = [member.split("/") for member in members]
    shared = 0
    while all(len(path) > shared + 1 and path[shared] == paths[0][shared] for path in paths):
        shared += 1
    return ["/".join([key, *path[shared:]]) for path in paths[1:]]
