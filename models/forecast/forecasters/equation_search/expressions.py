"""State equations as prefix expressions, and the genetic operators on them (Chu, section 3).

An expression is a tuple of tokens: an operator's name, an int for the state that many steps ago,
or a float for a constant. They are interpreted here, and never turned into code.

>>> show(("*", 0.5, "+", 1, "sqrt", 2))
'0.5 * (x[t-1] + sqrt(x[t-2]))'
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from models.arrays import Floats

Token: TypeAlias = str | int | float
Expression: TypeAlias = tuple[Token, ...]

# Protected, as is usual: sqrt and log take the size of their argument, and nothing divides by 0.
BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": lambda a, b: a / (b + np.copysign(1e-9, b)),
}
UNARY: dict[str, Callable[[Any], Any]] = {
    "exp": lambda a: np.exp(np.minimum(a, 50.0)),
    "abs": np.abs,
    "sqrt": lambda a: np.sqrt(np.abs(a)),
    "log": lambda a: np.log(np.abs(a) + 1e-9),
}
_CHOICES = [*"++++--****//", *UNARY]
MAX_TOKENS = 21


def arity(token: Token) -> int:
    return 2 if token in BINARY else 1 if token in UNARY else 0


def evaluate(expression: Expression, past: Floats) -> Any:
    """`past[i - 1]` holds the states of i steps ago."""
    stack: list[Any] = []
    for token in reversed(expression):
        if isinstance(token, str):
            stack.append(
                BINARY[token](stack.pop(), stack.pop())
                if token in BINARY
                else UNARY[token](stack.pop())
            )
        else:
            stack.append(past[token - 1] if isinstance(token, int) else token)
    return stack[0]


def to_text(expression: Expression) -> str:
    stack: list[tuple[str, int]] = []  # each text, and how tightly it binds
    for token in reversed(expression):
        if not isinstance(token, str):
            stack.append((f"x[t-{token}]" if isinstance(token, int) else f"{token:.4g}", 3))
        elif token in UNARY:
            stack.append((f"{token}({stack.pop()[0]})", 3))
        else:
            (left, left_hold), (right, right_hold), hold = (
                stack.pop(),
                stack.pop(),
                1 + (token in "*/"),
            )
            left = f"({left})" if left_hold < hold else left
            right = f"({right})" if right_hold < hold + (token in "-/") else right
            stack.append((f"{left} {token} {right}", hold))
    return stack[0][0].replace("+ -", "- ")


def stack_counts(expression: Expression) -> list[int]:
    """The paper's StackCount, operands less operators, before each token. A whole has 1."""
    return [0, *accumulate(1 - arity(token) for token in expression[:-1])]


def subtree_end(expression: Expression, start: int) -> int:
    wanted = 1
    while wanted:
        wanted, start = wanted + arity(expression[start]) - 1, start + 1
    return start


def summands(expression: Expression) -> Iterator[Expression]:
    """The parts that the outermost additions and subtractions join."""
    if expression[0] in ("+", "-"):
        middle = subtree_end(expression, 1)
        yield from summands(expression[1:middle])
        yield from summands(expression[middle:])
    else:
        yield expression


def has_state(expression: Expression) -> bool:
    return any(type(token) is int for token in expression)


def structure(terms: Iterable[Expression]) -> frozenset[Expression]:
    """What sums that differ only in their constants have in common."""
    return frozenset(tuple("c" if isinstance(x, float) else x for x in term) for term in terms)


def _leaf(order: int, rng: np.random.Generator) -> Token:
    return int(rng.integers(1, order + 1)) if rng.random() < 0.8 else round(float(rng.normal()), 2)


def grow(depth: int, order: int, rng: np.random.Generator) -> Expression:
    if depth == 0 or rng.random() < 0.2:
        return (_leaf(order, rng),)
    operator = _CHOICES[rng.integers(len(_CHOICES))]
    return (
        operator,
        *(token for _ in range(arity(operator)) for token in grow(depth - 1, order, rng)),
    )


def crossover(mother: Expression, father: Expression, rng: np.random.Generator) -> Expression:
    """Her head and his tail, cut at equal stack counts, which keeps the child whole."""
    cut = int(rng.integers(len(mother)))
    count = stack_counts(mother)[cut]
    places = [i for i, own in enumerate(stack_counts(father)) if own == count]
    return mother[:cut] + father[places[rng.integers(len(places))] :] if places else mother


def mutate(expression: Expression, order: int, rng: np.random.Generator) -> Expression:
    """Globally, by a new subtree or a new term; or locally, by one other token."""
    at, luck = int(rng.integers(len(expression))), rng.random()
    if luck < 0.35:
        return expression[:at] + grow(2, order, rng) + expression[subtree_end(expression, at) :]
    if luck < 0.7:
        return ("+", *expression, *grow(int(rng.integers(3)), order, rng))
    peers = [name for name in _CHOICES if arity(name) == arity(expression[at])]
    token = peers[rng.integers(len(peers))] if peers else _leaf(order, rng)
    return (*expression[:at], token, *expression[at + 1 :])
