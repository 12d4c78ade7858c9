"""Turns the tree of a filter into a condition. A parameter's value is only ever a value."""

from collections.abc import Iterator, Mapping

from ..attributes import Attribute, Scalar, as_text, scalars_in
from ..errors import RuleError
from ..normalisation import catalogue_time, folded
from .conditions import (
    PUBLISHED,
    TAGS,
    TOPIC,
    Compared,
    Condition,
    Conjunction,
    Disjunction,
    Equal,
    Missing,
    Negation,
    Now,
)
from .syntax import Comparison, Connective, Parameter, Tree

__all__: list[str] = []


def parameters_in(tree: Tree) -> Iterator[Parameter]:
    """Yield each parameter of a filter."""
    if isinstance(tree, Connective):
        for part in tree.parts:
            yield from parameters_in(part)
    else:
        yield from (operand for operand in tree.operands if isinstance(operand, Parameter))


def bind(tree: Tree, params: Mapping[str, Attribute], field: str) -> Condition:
    """Return the condition that a filter stands for.

    Args:
        tree: The filter.
        params: The values of its parameters.
        field: The keyword that it was given in, which an error names.

    Raises:
        RuleError: A parameter has no value, or a value does not fit its comparison.
    """
    if isinstance(tree, Comparison):
        return _bind_comparison(tree, params, field)
    parts = tuple(bind(part, params, field) for part in tree.parts)
    if tree.operator == "not":
        return Negation(parts[0])
    return Conjunction(parts) if tree.operator == "and" else Disjunction(parts)


def _bind_comparison(tree: Comparison, params: Mapping[str, Attribute], field: str) -> Condition:
    column, operator, _, position = tree
    if operator == "null":
        return Missing(column)
    values = [_for_column(tree, value, field) for value in _values(tree, params, field)]
    if column == TOPIC and (operator != "in" or any(isinstance(each, Now) for each in values)):
        raise RuleError.at(field, position, "`topic` can only be compared with the ids of topics")
    if operator != "in":
        if len(values) != 1:
            raise RuleError.at(field, position, f"`{operator}` takes one value, and not a list")
        return Compared(column, operator, values[0], type(values[0]))
    equal = Equal(
        column,
        texts=frozenset(value for value in values if isinstance(value, str)),
        numbers=frozenset(value for value in values if type(value) is int or type(value) is float),
        booleans=frozenset(value for value in values if isinstance(value, bool)),
    )
    times = [Compared(column, "=", value, Now) for value in values if isinstance(value, Now)]
    return Disjunction((equal, *times)) if times else equal


def _values(
    tree: Comparison, params: Mapping[str, Attribute], field: str
) -> Iterator[Scalar | Now]:
    """Yield the operands of a comparison. A parameter that is a list gives all its values."""
    for operand in tree.operands:
        if not isinstance(operand, Parameter):
            yield operand
        elif operand.name in params:
            yield from scalars_in(params[operand.name])
        else:
            raise RuleError.at(field, operand.position, f"`params` has no {operand.name!r:.60}")


def _for_column(tree: Comparison, value: Scalar | Now, field: str) -> Scalar | Now:
    """Return an operand in the form that the column's values have."""
    if isinstance(value, Now):
        return value
    if tree.column == PUBLISHED:
        seconds = catalogue_time(value)
        if seconds is None:
            fault = f"`published` is a time, and {value!r:.60} is not"
            raise RuleError.at(field, tree.position, fault)
        return seconds
    if tree.column == TOPIC:
        return as_text(value)
    return folded(value) if tree.column == TAGS and isinstance(value, str) else value
