import re
import unicodedata

from sqlalchemy import ColumnElement, and_, or_, true


def within_unit(column: ColumnElement[str], unit: str) -> ColumnElement[bool]:
    """`is_within` as an index range; "0" is the character after "/"."""
    if not unit:
        return true()
    return or_(column == unit, and_(column > unit + "/", column < unit + "0"))


def contains_words(column: ColumnElement[str], words: str) -> ColumnElement[bool]:
    """Whether each word occurs, in either case. The databases fold the case of ASCII alone."""

    def either_case(text: str) -> str:
        cases = ({c, c.lower(), c.upper(), c.casefold()} for c in text)
        return "".join(f"(?:{'|'.join(map(re.escape, sorted(own)))})" for own in cases)

    def holds(word: str) -> ColumnElement[bool]:
        if word.isascii():
            return column.icontains(word, autoescape=True)
        forms = {unicodedata.normalize("NFC", word), unicodedata.normalize("NFD", word)}
        return column.regexp_match("|".join(map(either_case, sorted(forms))))

    return and_(true(), *map(holds, words.split()))
