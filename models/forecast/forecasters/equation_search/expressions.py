"""State equations as prefix expressions, and the genetic operators on them (Chu, section 3).

An expression is a tuple of tokens. A string is an operator, an int k is the state k steps ago, and
a float is a constant. Expressions are interpreted, and are never turned into Python code.

>>> to_text(("*", 0.5, "+", 1, "sqrt", 2))
'0.5 * (x[t-1] + sqrt(x[t-2]))'
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from models.arrays import Floats

Token: TypeAlias = str | int | float
Expression: TypeAlias = tuple[Token, ...]

# The operators are protected, as is usual in genetic programming: sqrt and log take the absolute
# value of their argument, and division never divides by 0.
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
_CHOICES = [*"++++--****//", *UNARY]  # repeats make an operator more likely
MAX_TOKENS = 21


def arity(token: Token) -> int:
    return 2 if token in BINARY else 1 if token in UNARY else 0


def evaluate(expression: Expression, past: Floats) -> Any:
    """Evaluate for many states at once. `past[k - 1]` holds the states of k steps ago."""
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
    """Write the expression in infix notation."""
    stack: list[tuple[str, int]] = []  # each operand's text and precedence
    for token in reversed(expression):
        if not isinstance(token, str):
            stack.append((f"x[t-{token}]" if isinstance(token, int) else f"{token:.4g}", 3))
        elif token in UNARY:
            stack.append((f"{token}({stack.pop()[0]})", 3))
        else:
            (left, left_precedence), (right, right_precedence) = stack.pop(), stack.pop()
            precedence = 1 + (token in "*/")
            left = f"({left})" if left_precedence < precedence else left
            right = f"({right})" if right_precedence < precedence + (token in "-/") else right
            stack.append((f"{left} {token} {right}", precedence))
    return stack[0][0].replace("+ -", "- ")


def stack_counts(expression: Expression) -> list[int]:
    """The paper's StackCount before each token: operands minus binary operators so far. The count
    after a complete expression is 1."""
    return [0, *accumulate(1 - arity(token) for token in expression[:-1])]


def subtree_end(expression: Expression, start: int) -> int:
    """The index just after the subtree that begins at `start`."""
    missing = 1
    while missing:
        missing, start = missing + arity(expression[start]) - 1, start + 1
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
    """The terms without their constants' values, so that sums of the same form compare equal."""
    return frozenset(tuple("c" if isinstance(x, float) else x for x in term) for term in terms)


def _leaf(order: int, rng: np.random.Generator) -> Token:
    return int(rng.integers(1, order + 1)) if rng.random() < 0.8 else round(float(rng.normal()), 2)


def grow(depth: int, order: int, rng: np.random.Generator) -> Expression:
    """Generate a random expression of at most `depth` levels, with lags up to `order`."""
    if depth == 0 or rng.random() < 0.2:
        return (_leaf(order, rng),)
    operator = _CHOICES[rng.integers(len(_CHOICES))]
    return (
        operator,
        *(token for _ in range(arity(operator)) for token in grow(depth - 1, order, rng)),
    )


def crossover(mother: Expression, father: Expression, rng: np.random.Generator) -> Expression:
    """Join the start of `mother` to the end of `father`. Both are cut at the same stack count, so
    the child is a valid expression."""
    cut = int(rng.integers(len(mother)))
    count = stack_counts(mother)[cut]
    cuts = [i for i, father_count in enumerate(stack_counts(father)) if father_count == count]
    return mother[:cut] + father[cuts[rng.integers(len(cuts))] :] if cuts else mother


def mutate(expression: Expression, order: int, rng: np.random.Generator) -> Expression:
    """Replace a subtree or add a term (global mutation), or replace one token (local mutation)."""
    index, draw = int(rng.integers(len(expression))), rng.random()
    if draw < 0.35:
        return (
            expression[:index] + grow(2, order, rng) + expression[subtree_end(expression, index) :]
        )
    if draw < 0.7:
        return ("+", *expression, *grow(int(rng.integers(3)), order, rng))
    same_arity = [name for name in _CHOICES if arity(name) == arity(expression[index])]
    token = same_arity[rng.integers(len(same_arity))] if same_arity else _leaf(order, rng)
    return (*expression[:index], token, *expression[index + 1 :])
