"""Compiles JMESPath expressions to functions.

The `jmespath` library parses every expression, and its interpreter is the reference. Walking its
tree for each message would cost more than applying the event does. So the forms that most rules are
made of become closures, and the interpreter runs only the other parts of a tree.
"""

import operator
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter

__all__: list[str] = []

Expression = Callable[[Any], Any]
"""It is given a message, and returns the expression's value."""
Node = Any
"""A node of the library's tree is a dictionary with a `type`, `children` and mostly a `value`."""

EVALUATION_ERRORS = (JMESPathError, TypeError, ValueError, ArithmeticError, RecursionError)
"""An expression raises one of these if a message has a value of the wrong type for it."""

_ORDERINGS = {"lt": operator.lt, "lte": operator.le, "gt": operator.gt, "gte": operator.ge}
_interpreter = TreeInterpreter()


def compile_expression(text: str) -> Expression:
    """Return a function that evaluates an expression.

    Raises:
        ValueError: The text is no JMESPath, or calls a function wrongly. The message is one line.
    """
    try:
        tree = jmespath.compile(text).parsed
        for node in _nodes(tree):
            if node["type"] == "function_expression":
                _check_call(node["value"], len(node["children"]))
        _refuse_text_in_double_quotes(text)
        return _compiled(tree)
    except JMESPathError as error:
        raise ValueError(_describe_syntax_error(text, error)) from None
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def is_truthy(value: object) -> bool:
    """Return whether JMESPath takes a value as true, which it does for the number 0 too."""
    return bool(value) or (value is not False and isinstance(value, int | float))


def _nodes(node: object) -> Iterator[Node]:
    if isinstance(node, dict):  # The children of a slice are numbers.
        yield node
        for child in node["children"]:
            yield from _nodes(child)


def _check_call(name: str, arguments: int) -> None:
    """Raise `ValueError` for a call that the library would refuse only when it is evaluated."""
    function = Functions.FUNCTION_TABLE.get(name)
    if function is None:
        raise ValueError(f"JMESPath has no function {name}()")
    signature = function["signature"]
    is_variadic = bool(signature and signature[-1].get("variadic"))
    if arguments < len(signature) or (arguments > len(signature) and not is_variadic):
        raise ValueError(f"{name}() takes {len(signature)} argument(s), not {arguments}")


def _refuse_text_in_double_quotes(text: str) -> None:
    """Raise `ValueError` for `event == "play"`, which compares two fields and is never meant."""
    without_literals = re.sub(r"'(?:[^'\\]|\\.)*'|`(?:[^`\\]|\\.)*`", "''", text)
    if match := re.search(r'[=!]=\s*"((?:[^"\\]|\\.)*)"(?!\s*[.\[])', without_literals):
        raise ValueError(
            f"double quotes name a field in JMESPath: write the text as '{match[1]:.60}'"
        )


def _describe_syntax_error(text: str, error: JMESPathError) -> str:
    position = getattr(error, "lex_position", None)
    if position is None:
        return "it is empty"
    rest = text[position:]
    where = f"at character {position + 1}" if rest else "at its end"
    hint = ""
    if re.match(r"-?\d", rest):
        hint = ": a number stands in backticks, as in `5`, and an odd name in double quotes"
    elif re.match(r"=[^=]", rest):
        hint = ": compare with =="
    elif re.match(r"(and|or)\b", rest, re.IGNORECASE):
        hint = ": join conditions with && and ||"
    return f"{text!r:.200} is no JMESPath, {where}{hint}"


def _compiled(node: Node) -> Expression:
    kind = node["type"]
    children = node["children"]
    if kind == "literal":
        constant = node["value"]
        return lambda _: constant
    if (names := _path_of(node)) is not None:
        return _path(names)
    if kind == "or_expression":
        return _first_true([_compiled(each) for each in _alternatives(node)])
    if kind == "and_expression":
        return _both(*map(_compiled, children))
    if kind == "comparator" and node["value"] in ("eq", "ne") and _is_plain_literal(children[1]):
        operand = _compiled(children[0])
        expected = children[1]["value"]
        if node["value"] == "eq":
            return lambda message: operand(message) == expected
        return lambda message: operand(message) != expected
    if kind == "comparator" and node["value"] in _ORDERINGS and _is_number_literal(children[1]):
        return _ordering(node, _compiled(children[0]))
    if kind == "not_expression":
        negated = _compiled(children[0])
        return lambda message: not is_truthy(negated(message))
    is_contains = kind == "function_expression" and node["value"] == "contains"
    if is_contains and (choices := _literal_list(children[0])) is not None:
        element = _compiled(children[1])
        reference = partial(_interpreter.visit, node)
        # A list in brackets is null where the message is, which the reference makes an error.
        return lambda message: reference(None) if message is None else element(message) in choices
    return partial(_interpreter.visit, node)


def _path_of(node: Node) -> list[str] | None:
    """Return the names in an expression such as `a.b.c`, or None if it is of another form."""
    if node["type"] == "field":
        return [node["value"]]
    if node["type"] == "subexpression" and all(c["type"] == "field" for c in node["children"]):
        return [child["value"] for child in node["children"]]
    return None


def _is_plain_literal(node: Node) -> bool:
    """Return whether a node is literal text or null, which Python compares as JMESPath does."""
    return bool(node["type"] == "literal" and isinstance(node["value"], str | None))


def _is_number_literal(node: Node) -> bool:
    return bool(node["type"] == "literal" and type(node["value"]) in (int, float))


def _literal_list(node: Node) -> list[object] | None:
    if node["type"] == "literal" and isinstance(node["value"], list):
        return list(node["value"])
    if node["type"] == "multi_select_list" and all(map(_is_plain_literal, node["children"])):
        return [child["value"] for child in node["children"]]
    return None


def _path(names: list[str]) -> Expression:
    def follow(value: Any) -> Any:
        try:
            for name in names:
                value = value.get(name)
        except AttributeError:
            return None
        return value

    return follow


def _ordering(node: Node, operand: Expression) -> Expression:
    """Return a comparison with a number. The interpreter decides about what is no number."""
    compare = _ORDERINGS[node["value"]]
    bound = node["children"][1]["value"]

    def ordering(message: Any) -> Any:
        value = operand(message)
        if type(value) is int or type(value) is float:
            return compare(value, bound)
        return _interpreter.visit(node, message)

    return ordering


def _alternatives(node: Node) -> list[Node]:
    """Return the operands of `a || b || c`, which the tree nests two at a time."""
    if node["type"] != "or_expression":
        return [node]
    return [operand for child in node["children"] for operand in _alternatives(child)]


def _first_true(alternatives: list[Expression]) -> Expression:
    def first_true(message: Any) -> Any:
        for alternative in alternatives:
            value = alternative(message)
            if value or (value is not None and is_truthy(value)):
                break
        return value

    return first_true


def _both(first: Expression, second: Expression) -> Expression:
    def both(message: Any) -> Any:
        value = first(message)
        return second(message) if value or is_truthy(value) else value

    return both
