import jmespath
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ripplerec.stream.inputs.expressions import EVALUATION_ERRORS, compile_expression

scalars = st.sampled_from([None, True, False, 0, 1, 0.0, 2.5, "", "x", "1"])
messages = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("abc"), inner),
    max_leaves=6,
)
atoms = st.sampled_from(
    ["a", "b", "a.b", "a.b.c", "c[0]", "a[0].b", "b[-1]", "@", "'x'", "''", "`0`", "`1`", "`null`"]
)
lists = st.sampled_from(['`["x", 1, null]`', "['x', '1']", "`[true]`", "a", "'x'"])
expressions = st.recursive(
    atoms,
    lambda inner: st.one_of(
        st.builds(
            "({} {} {})".format, inner, st.sampled_from(["||", "&&", "==", "!=", "<", ">="]), inner
        ),
        st.builds("contains({}, {})".format, lists, inner),
        st.builds("!({})".format, inner),
        st.builds("to_number({})".format, inner),
    ),
    max_leaves=4,
)


def outcome(function, message):
    try:
        return repr(function(message))
    except EVALUATION_ERRORS as error:
        return type(error)


@settings(max_examples=400)
@given(expressions, st.lists(messages, min_size=3, max_size=3))
def test_a_compiled_expression_gives_what_the_library_gives(text, samples):
    for message in samples:
        expected = outcome(jmespath.compile(text).search, message)
        assert outcome(compile_expression(text), message) == expected


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("position > 30", "a number stands in backticks"),
        ("event = 'play'", "compare with =="),
        ("a == 'x' and b", "join conditions with &&"),
        ('event == "play"', "write the text as 'play'"),
        ("lower(event)", r"no function lower\(\)"),
        ("contains(event)", "takes 2 argument"),
        ("properties.", "at its end"),
        ("", "it is empty"),
        ("(" * 5000 + "a" + ")" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_common_mistake_is_refused_with_advice(text, advice):
    with pytest.raises(ValueError, match=advice):
        compile_expression(text)


def test_double_quotes_still_name_an_odd_field():
    assert compile_expression('"event-name" == \'a == "b"\'')({"event-name": 'a == "b"'}) is True
