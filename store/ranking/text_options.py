"""Reads the options that a query string and a command line give as repeated `NAME=VALUE` texts."""

from collections.abc import Iterable

from ..attributes import as_number
from ..errors import RuleError
from .request import Shape

__all__: list[str] = []

PAIR_FORMS = {
    Shape.PAIRS: "NAME=VALUE",
    Shape.FACTORS: "FILTER=FACTOR",
    Shape.COUNTS: "NAME=NUMBER",
    Shape.PINS: "POSITION=ITEM",
}
"""How each shape of mapping is written."""


def mapping_in(texts: Iterable[str], shape: Shape, parameter: str) -> dict[str, object]:
    """Return the mapping that some texts give. No text is dropped for a later one with its name.

    Args:
        texts: What was given each time.
        shape: One of `PAIR_FORMS`. In `PAIRS`, a name that is repeated gets a list.
        parameter: The name of the field or the flag, for a message.

    Raises:
        RuleError: A text does not have the shape's form, or contradicts another.
    """
    values: dict[str, list[object]] = {}
    for text in texts:
        # A filter may hold `=` itself, and so may a value or an id.
        name, equals, value = (
            text.rpartition("=") if shape is Shape.FACTORS else text.partition("=")
        )
        parsed = as_number(value) if shape in (Shape.FACTORS, Shape.COUNTS) else value
        if not equals or parsed is None:
            fault = f"`{parameter}` takes {PAIR_FORMS[shape]}, and one is {text!r:.60}"
            raise RuleError(fault, field=parameter)
        given = values.setdefault(name.strip(), [])
        if given and shape is not Shape.PAIRS and given != [parsed]:
            raise RuleError(f"`{parameter}` has two values for {name!r:.60}", field=parameter)
        if shape is Shape.PAIRS or not given:
            given.append(parsed)
    return {name: given if len(given) > 1 else given[0] for name, given in values.items()}
