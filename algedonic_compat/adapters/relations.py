"""Released functions from when relation groups were cut in key order."""

from collections.abc import Iterable
from itertools import pairwise

from models.detector import constants
from models.detector.incidents import unit_of


def groups(keys: Iterable[str]) -> list[list[str]]:
    units: dict[str, list[str]] = {}
    for key in sorted(keys):
        units.setdefault(unit_of(key), []).append(key)
    found = []
    for members in units.values():
        count = -(-len(members) // constants.MAX_GROUP_SIZE)
        bounds = (len(members) * i // count for i in range(count + 1))
        found += [members[start:end] for start, end in pairwise(bounds)]
    return [group for group in found if len(group) > 1]
