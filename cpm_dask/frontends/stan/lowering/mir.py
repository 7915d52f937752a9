"""stanc's intermediate representation, which it prints as an S-expression."""

import re
from typing import Any, NamedTuple

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[()]|[^\s()]+', re.DOTALL)


class Node(NamedTuple):
    """A statement or an expression."""

    kind: str
    parts: list[Any]
    #: An expression's type, like "UReal" or ["UArray", "UVector"].
    type: Any


def parse(text: str) -> dict[str, Any]:
    """The program's blocks. Anything but a node is a word or a list."""
    stack: list[list[Any]] = [[]]
    for token in _TOKEN.findall(text):
        if token == "(":
            stack.append([])
        elif token == ")":
            closed = _node(stack.pop())
            stack[-1].append(closed)
        else:
            stack[-1].append(token)
    return dict(stack[0][0])


def _node(items: list[Any]) -> Any:
    match items:
        case [["pattern", pattern], ["meta", meta]]:
            kind, *parts = tagged(pattern)
            return Node(kind, parts, dict(meta)["type_"] if isinstance(meta, list) else None)
    return items


def tagged(variant: Any) -> list[Any]:
    """Its tag, and then its fields if it has any."""
    return [variant] if isinstance(variant, str) else variant


def element_type(kind: Any) -> str:
    """Of an array of any depth."""
    return element_type(kind[1]) if kind[0] == "UArray" else str(kind)
