"""Series keys, and the units that their prefixes name. The root unit is the empty path."""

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
_NUMBER, _ACCENTS = re.compile("0*([0-9]+)"), re.compile("[\u0300-\u036f]")


def key_problem(key: str) -> str | None:
    """Why `key` cannot name a series or a unit, if it cannot."""
    if len(key) > MAX_KEY_LENGTH:
        return f"is {len(key):,} characters long; the limit is {MAX_KEY_LENGTH}"
    if not key.strip():
        return "is empty; give a path such as plant/kiln-1/temperature"
    if _UNPRINTABLE.search(key):
        return f"{key!r} holds a control character; remove it"
    parts = key.split("/")
    if "" in parts:
        return f"{key!r} has an empty part; remove the leading, trailing or doubled slash"
    if "." in parts or ".." in parts:
        return f"{key!r} has a part that is only dots, which no URL can address; rename it"
    if len(parts) > MAX_KEY_DEPTH:
        return f"has {len(parts)} parts; the limit is {MAX_KEY_DEPTH}"
    return None


def validate_key(key: str) -> str:
    """For a validator."""
    if problem := key_problem(key):
        raise ValueError(problem)
    return key


def _suspect_indexes(lines: bytes, count: int) -> Iterable[int]:
    """The places of the keys that a scan of them all, one a line, cannot clear."""
    text = np.frombuffer(b"\n" + lines + b"\n", np.uint8)
    cuts = np.flatnonzero((text == ord("/")) | (text < ord(" ")) | (text == 0x7F))
    breaks = np.flatnonzero(text[cuts] != ord("/"))  # among the cuts
    if len(breaks) != count + 1:  # there is a control character
        return range(count)
    firsts, parts = text[cuts[:-1] + 1], np.diff(breaks)
    is_doubtful = (parts > MAX_KEY_DEPTH) | (np.diff(cuts[breaks]) > MAX_KEY_LENGTH)
    is_doubtful |= (parts == 1) & (firsts[breaks[:-1]] > 0x7F)  # it may be all wide spaces
    odd = np.flatnonzero((firsts <= ord(" ")) | (firsts == ord(".")) | (firsts == ord("/")))
    is_doubtful[breaks.searchsorted(odd, "right") - 1] = True
    return np.flatnonzero(is_doubtful).tolist()


def key_problems(keys: list[str], lines: bytes | None = None) -> dict[str, str]:
    """`key_problem` for many keys. It is quicker given them as `lines` of UTF-8."""
    if lines is not None:
        keys = [keys[place] for place in _suspect_indexes(lines, len(keys))]
    return {key: f"series: {why}" for key in keys if (why := key_problem(key))}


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
    return not unit or path == unit or path.startswith(unit + "/")


def natural_sort_key(path: str) -> str:
    """A key for sorting as people do: line-2 before line-10, and whatever the case or accents."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFD", path.casefold())).replace("/", "\x01")
    return _NUMBER.sub(lambda found: f"{len(found[1]):03}{found[1]}", plain) + "\x00" + path


def residual_keys(key: str, members: list[str]) -> list[str]:
    """A joint's series: its `key`, then each later member's key less the units that all share."""
    parts = [member.split("/") for member in members]
    shared = 0
    while all(len(p) > shared + 1 and p[shared] == parts[0][shared] for p in parts):
        shared += 1
    return ["/".join([key, *p[shared:]]) for p in parts[1:]]
