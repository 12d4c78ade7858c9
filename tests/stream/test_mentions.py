import pytest

from ripplerec.stream.kafka.mentions import users_in


@pytest.mark.parametrize(
    ("user", "key", "value"),
    [
        ("ann", b"ann", b"\xff\x00"),
        ("ann", b'"ann"', None),
        ("1", None, b'{"type": "watch", "user": 1, "fraction": 7}'),
        ("1", None, b'{"type": "watch", "user": 1.0}'),
        ("1", b"1", b'{"type": "watch", "user": "1", "item": "1", "fraction": 7}'),
        ("1", None, b"1,31,2.5"),
        ("ann", b"other", b'{"type":"watch","user":"ann'),
        ("ann", None, b'{"type":"watch","user":"ann,"item":"v9"}'),
        ("ann lee", None, b"{'type': 'watch', 'user': 'ann lee'}"),
        ("ann", None, b'[{"user": "bob"}, {"user": "ann"}]'),
        ("ann", None, b'{"type": "watch", "user": ["bob", "ann"]}'),
        ("ann", None, b'{"properties": {"userId": "ann"}}'),
        ("ann", None, b'{"user": {"name": "Ann", "id": "ann"}}'),
        ("ann", None, rb'"{\"user\": \"ann\"}"'),
        ("ann", None, b"type=watch&user=ann&item=v9"),
        ("ann", None, b'{"type": "link", "kind": "user", "source": "bob", "target": "ann"'),
        ("ann@example.com", None, b"ann@example.com watched v9."),
        ("ann", None, b"v9 was watched by ann. Then it ended."),
        ("jörg", None, rb'{"user": "j\u00f6rg"}'),
        ("jörg", None, '{"user": "jörg"}'.encode("latin-1")),
        ("jörg", None, '{"user": "jörg"}'.encode("utf-16")),
        ('a"b', None, rb'{"user": "a\"b"}'),
        ("ann", None, b'{"x":' * 5000 + b'{"user": "ann"}'),
    ],
    ids=lambda given: repr(given)[:40],
)
def test_a_user_is_found_in_a_broken_message(user, key, value):
    assert user in users_in(key, value)


@pytest.mark.parametrize(
    ("user", "key", "value"),
    [
        ("1", b"21", b'{"type": "watch", "user": "21", "item": "1", "fraction": 1, "ts": "x1"}'),
        ("1", b"1", b'{"type": "item", "item": 1, "tags": 3}'),
        ("1", b"1", b'{"type": "watch", "user": 7, "item": 1, "fraction": 7}'),
        ("1", b"1", b'{"type": "link", "kind": "item", "source": 1, "target": 2, "weight": 0}'),
        ("1", None, b"11,1,2.5"),
        ("1", None, b"garbage 1"),
        ("ann", b"anna", b'{"user": "anna", "item": "ann"'),
        ("ann", None, b'{"user": "ann lee"'),
        ("ann", None, b'{"type": "item", "item": "v9", "title": "ann of the isles", "ts": "x"}'),
        ("ann", None, b"joann watched v9"),
    ],
)
def test_another_id_or_an_item_is_not_taken_for_the_user(user, key, value):
    assert user not in users_in(key, value)


@pytest.mark.parametrize("unit", [b"a", b'"', b"a:[", b"a ", b"a.", b"\\", b" ", b'a:"', b"-"])
def test_a_megabyte_of_one_pattern_does_not_stall_the_search(unit):
    assert "ann" in users_in(None, b'{"user": "ann"} ' + unit * (10**6 // len(unit)))
    assert "ann" in users_in(None, b"ann, " + unit * (10**6 // len(unit)))
