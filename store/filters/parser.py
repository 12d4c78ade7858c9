"""Reads the text of a filter with Lark. No part of it is ever run as code."""

import math
import re
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

from ..attributes import as_number
from ..errors import RuleError
from .conditions import Now, column_named
from .syntax import Comparison, Connective, Operand, Parameter, Tree

if TYPE_CHECKING:  # Lark takes a while to load, and most programs have no filter.
    import lark

__all__: list[str] = []

MAX_LENGTH = 10_000
"""A filter has at most this many characters."""
MAX_DEPTH = 32
"""Brackets and `not` can be nested this deep."""
MAX_COMPARISONS = 200
"""A filter has at most this many comparisons. One with `in` counts once."""

SECONDS_IN_UNIT = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}

_GRAMMAR = r"""
?any_of: all_of (_OR all_of)*
?all_of: factor (_AND factor)*
?factor: NOT factor -> negation
       | OPEN any_of _CLOSE -> brackets
       | name OPERATOR operand -> comparison
       | operand OPERATOR name -> mirrored
       | name [NOT] _IN operands -> membership
       | operand [NOT] _IN name -> containment
       | name _IS [NOT] NULL -> missing
?name: NAME | QUOTED_NAME
operands: OPEN (operand (_COMMA operand)*)? _CLOSE | parameter
?operand: TEXT -> text
        | [SIGN] NUMBER -> number
        | TRUE -> true
        | FALSE -> false
        | NOW (SIGN (DURATION | NUMBER))* -> now
        | parameter
parameter: PARAMETER

_OR: "or"i
_AND: "and"i
_IN: "in"i
_IS: "is"i
NOT: "not"i
NULL: "null"i
TRUE: "true"i
FALSE: "false"i
NOW: "now"i
OPEN: "("
_CLOSE: ")"
_COMMA: ","
SIGN: "+" | "-"
OPERATOR: /==?|!=|<>|<=?|>=?/
DURATION.2: /([0-9]+\.?[0-9]*|\.[0-9]+)[smhdw]\b/i
NUMBER: /(?>[0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?\b(?!\.)/i
TEXT: /'(?:[^']|'')*+'|"(?:[^"]|"")*+"/
NAME: /[^\W\d]\w*/i
QUOTED_NAME: /`(?:[^`]|``)++`/
PARAMETER: /:\w+/
%ignore /\s+/
"""
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_EXPECTED = {
    "OPERATOR": "an operator",
    "NAME": "a name",
    "TEXT": "a value",
    "_AND": "`and`",
    "_OR": "`or`",
    "_IN": "`in`",
    "NULL": "`null`",
    "DURATION": "a duration such as 7d",
    "OPEN": "`(`",
    "_COMMA": "`,`",
    "_CLOSE": "`)`",
}
"""What an error calls the tokens that could have come next. The others go without saying."""


def parse(text: str, field: str) -> Tree:
    """Return the tree of a filter.

    Args:
        text: The filter.
        field: The keyword that it was given in, which an error names.

    Raises:
        RuleError: The filter cannot be read, or is past a limit.
    """
    from lark import UnexpectedCharacters, UnexpectedToken

    if len(text) > MAX_LENGTH:
        fault = f"a filter has at most {MAX_LENGTH:,} characters, and this has {len(text):,}"
        raise RuleError.at(field, MAX_LENGTH + 1, fault)
    if surrogate := re.search("[\ud800-\udfff]", text):
        raise RuleError.at(field, surrogate.start() + 1, "this is not valid Unicode text")
    try:
        parsed = _parser().parse(text)
    except UnexpectedCharacters as error:
        is_quote = error.char in "'\"`"
        rest = text[error.pos_in_stream :]
        fault = "this quote is never closed" if is_quote else f"cannot read {rest[:20]!r}"
        raise RuleError.at(field, (error.pos_in_stream or 0) + 1, fault) from None
    except UnexpectedToken as error:
        position = len(text) if error.token.type == "$END" else error.token.start_pos
        raise RuleError.at(field, position + 1, _describe(error)) from None
    return _TreeBuilder(field).tree(parsed, depth=0)


@cache
def _parser() -> "lark.Lark":
    from lark import Lark

    return Lark(_GRAMMAR, start="any_of", parser="lalr", lexer="basic")


def _describe(error: "lark.UnexpectedToken") -> str:
    """Return what was found where the parser stopped, and what could have stood there."""
    token = error.token
    accepted = error.accepts or error.expected
    *others, last = [name for kind, name in _EXPECTED.items() if kind in accepted] or ["the end"]
    expected = f"{', '.join(others)} or {last}" if others else last
    found = "the end" if token.type == "$END" else f"{str(token)[:20]!r}"
    hint = ""
    if token.type == "NULL":
        hint = ": write `is null` or `is not null`"
    elif token.type == "NAME" and "TEXT" in accepted:
        hint = ": put text in quotes"
    return f"expected {expected}, and found {found}{hint}"


class _TreeBuilder:
    """Turns Lark's tree into ours, and holds it to the limits."""

    def __init__(self, field: str) -> None:
        self._field = field
        self._comparisons = 0

    def tree(self, node: Any, depth: int) -> Tree:
        parts = node.children
        match node.data:
            case "any_of" | "all_of":
                operator = "or" if node.data == "any_of" else "and"
                return Connective(operator, tuple(self.tree(part, depth) for part in parts))
            case "negation" | "brackets":
                if depth == MAX_DEPTH:
                    fault = f"brackets and `not` are nested more than {MAX_DEPTH} deep"
                    raise self._error(parts[0], fault)
                return _negated_if(node.data == "negation", self.tree(parts[1], depth + 1))
            case "comparison":
                return self._comparison(parts[0], str(parts[1]), parts[2])
            case "mirrored":
                return self._comparison(parts[2], _MIRRORED.get(parts[1], parts[1]), parts[0])
            case "membership":
                operands = [part for part in parts[2].children if not isinstance(part, str)]
                return _negated_if(parts[1], self._test(parts[0], "in", operands))
            case "containment":
                return _negated_if(parts[1], self._test(parts[2], "in", parts[:1]))
            case _:
                return _negated_if(parts[1], self._test(parts[0], "null", []))

    def _comparison(self, name: Any, operator: str, operand: Any) -> Tree:
        if operator in _MIRRORED:
            return self._test(name, str(operator), [operand])
        return _negated_if(operator in ("!=", "<>"), self._test(name, "in", [operand]))

    def _test(self, name: Any, operator: str, operands: list[Any]) -> Comparison:
        self._comparisons += 1
        if self._comparisons > MAX_COMPARISONS:
            raise self._error(name, f"a filter has at most {MAX_COMPARISONS} comparisons")
        values = tuple(map(self._operand, operands))
        return Comparison(column_named(str(name)), operator, values, name.start_pos + 1)

    def _operand(self, node: Any) -> Operand:
        first, *others = node.children
        match node.data:
            case "text":
                return str(first[1:-1].replace(2 * first[0], first[0]))
            case "number":
                return self._number(others[0]) * (-1 if first == "-" else 1)
            case "now":
                return Now(sum(self._offsets(others)))
            case "parameter":
                return Parameter(first[1:], first.start_pos + 1)
            case _:
                return bool(node.data == "true")

    def _offsets(self, tokens: list[Any]) -> Iterator[float]:
        """Yield the seconds in each sign and duration. A bare number is in seconds."""
        for sign, amount in zip(tokens[::2], tokens[1::2], strict=True):
            unit = SECONDS_IN_UNIT.get(amount[-1].lower())
            seconds = float(amount[:-1]) * unit if unit else float(amount)
            if not math.isfinite(seconds):
                raise self._error(amount, "this duration is too long")
            yield -seconds if sign == "-" else seconds

    def _number(self, token: Any) -> float:
        number = as_number(str(token))
        if number is None:
            raise self._error(token, "this number is too large")
        return number

    def _error(self, token: Any, fault: str) -> RuleError:
        return RuleError.at(self._field, token.start_pos + 1, fault)


def _negated_if(is_negated: object, tree: Tree) -> Tree:
    return Connective("not", (tree,)) if is_negated else tree
