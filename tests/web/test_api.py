import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import msgspec
import pytest
from msgspec.structs import replace

from ripplerec.store import Settings
from ripplerec.store.ranking import lists
from ripplerec.stream.embedded import HOST, embedded_kafka, free_port
from ripplerec.stream.launch import launch_worker
from tests.support.events import event, histories, watch
from tests.support.topics import produce
from tests.support.web import api, http, started

ODD = "a/b?c=d&e #,%2F ünï 😀"
JSON = {"Content-Type": "application/json"}
TASTES = [
    *histories(ann="abcd", bob="abc", cy="ab", dee="bcd"),
    watch(ODD, "a"),
    watch(ODD, ODD),
    event("item", item="c", title="Cool Jazz", tags=["jazz"], attributes={"in": "x=y"}),
]


@pytest.fixture
def places(redis_url, namespace):
    return Settings.of(redis=redis_url, namespace=namespace)


@pytest.fixture
def served(publish, places):
    publish(TASTES)
    with api(places) as client:
        yield client


def test_routes_answer_what_the_reader_does(served, reader):
    (topic,) = reader.topics()
    expected = {
        "recommendations?user=cy&k=2": reader.recommend("cy", 2),
        "recommendations?user=&recent=&exclude=": reader.trending(),
        "recommendations?user=new&recent=a&recent=b&exclude=c": reader.recommend(
            "new", recent=["a", "b"], exclude=["c"]
        ),
        "recommendations?user=cy&with_attribute=in=x=y": reader.recommend("cy", with_tags=["jazz"]),
        f"recommendations?topic={topic.id}&spread=true": reader.recommend(
            None, topic=topic.id, spread=True
        ),
        "similar?item=a&exclude=b": reader.similar("a", exclude=["b"]),
        "explain?user=cy&item=c": reader.explain("cy", "c"),
        "topics": [topic],
        f"topics?id={topic.id}": [topic],
        "topics?item=b": [topic],
        "topics?user=ann": [topic],
        "tags?user=ann&item=b": ["jazz"],
        "item-tags?item=c": ["jazz"],
        "rank?method=hits&k=2": reader.hits(2),
        "history?user=bob": ["c", "b", "a"],
        "titles?item=a&item=c": {"c": "Cool Jazz"},
        "search?q=JAZZ+coo": ["c"],
    }
    for path, result in expected.items():
        assert result, path
        assert served.get(f"/v1/{path}").json() == json.loads(msgspec.json.encode(result)), path
    assert served.get("/v1/status").json()["watches"] == 14
    assert served.get("/v1/topics?id=gone").status_code == 404


def test_any_character_is_safe_in_an_id(served):
    assert served.get("/v1/history", params={"user": ODD}).json() == [ODD, "a"]
    assert served.get("/v1/similar", params={"item": ODD}).json()["items"][0] == "a"


def test_a_batch_has_a_list_for_each_user_in_order(served, reader):
    asked = {"users": ["cy", 7, "cy", "ann"], "k": 2, "exclude": ["d"]}
    answered = served.post("/v1/recommendations/batch", json=asked).json()
    lists = [reader.recommend(user, 2, exclude=["d"]).items for user in asked["users"]]
    assert [result["items"] for result in answered] == lists


def test_every_list_is_ranked_at_the_time_that_is_asked_for(served, monkeypatch):
    times = []

    def recorded(context, gather_candidates=lists.gather_candidates):
        times.append(context.now)
        return gather_candidates(context)

    monkeypatch.setattr(lists, "gather_candidates", recorded)
    for path in ("recommendations?at=1.5", "similar?item=a&at=2", "explain?user=cy&item=c&at=3"):
        served.get(f"/v1/{path}")
    served.post("/v1/recommendations/batch", json={"users": ["cy"], "at": 4})
    assert times == [1.5, 2, 3, 4]


def test_bad_input_names_its_field(served):
    for path, field in {
        "recommendations?k=-1": "k",
        "recommendations?k=1001": "k",
        "recommendations?k=many": "k",
        "recommendations?bias=nan": "bias",
        "recommendations?at=nan": "at",
        "similar?item=a&at=soon": "at",
        "explain?user=cy&item=c&at=1700000000000": "at",
        "recommendations?prefer=language": "prefer",
        "recommendations?user=" + "u" * 1025: "user",
        "recommendations?" + "recent=a&" * 1001: "recent",
        "similar": "item",
        "similar?item=a&" + "exclude=b&" * 1001: "exclude",
    }.items():
        answer = served.get(f"/v1/{path}")
        assert (answer.status_code, answer.json()["field"]) == (422, field)
        assert f"`{field}`" in answer.json()["detail"]
    for body, status, field in [
        (json.dumps({"users": ["u"] * 201}), 422, "users"),
        ('{"users": ["\\ud800"]}', 422, "users"),
        ('{"users": [], "kay": 1}', 422, "kay"),
        ('{"users": [], "k": 1e999}', 422, "k"),
        ('{"users": [], "at": true}', 422, "at"),
        ('{"users": [], "at": 1700000000000}', 422, "at"),
        ("{", 400, "body"),
        ("[" * 100_000, 400, None),
        (" " * 2_000_001, 413, None),
    ]:
        answer = served.post("/v1/recommendations/batch", content=body, headers=JSON)
        assert (answer.status_code, answer.json()["field"]) == (status, field)


def test_without_kafka_it_only_reads(served):
    answer = served.post("/v1/events", json=watch("ann", "a"))
    assert (answer.status_code, "--kafka" in answer.json()["detail"]) == (403, True)
    assert not served.get("/v1/status").json()["takes_events"]


@pytest.mark.long
def test_events_reach_kafka_and_each_refused_one_is_named(settings):
    mixed = [watch("ann", "b"), {"type": "watch", "user": "x"}, watch("x", "a", fraction=3), 7]
    mixed += [watch("", "a"), event("wash"), event("item", item="a", tags=[[]])]
    with api(settings, writes=True) as client:
        assert client.post("/v1/events", json=watch("ann", "a")).json()["accepted"] == 1
        answer = client.post("/v1/events", json=mixed)
        assert (answer.status_code, answer.json()["accepted"]) == (422, 1)
        assert {refused["index"]: refused["field"] for refused in answer.json()["refused"]} == {
            1: "item",
            2: "fraction",
            3: None,
            4: "user",
            5: "type",
            6: "tags",
        }
        for body, status in [
            (b"", 400),
            (b'"\xff"', 400),
            (b"[" * 100_000, 400),
            (json.dumps([watch("x", "a")] * 1001), 413),
            (iter([b" " * 100_000] * 21), 413),
        ]:
            assert client.post("/v1/events", content=body, headers=JSON).status_code == status
        with ThreadPoolExecutor(8) as pool:
            views = [watch(f"u{number}", "a") for number in range(16)]
            answers = list(pool.map(lambda view: client.post("/v1/events", json=view), views))
        assert {answer.status_code for answer in answers} == {200}
        produce(settings, [b"x" * 5000])
        with launch_worker(settings) as worker:
            status = worker.wait_until(lambda status: status.events >= 18 and status.rejected)
            assert (status.events, status.users, status.rejected) == (18, 17, 1)
        assert client.get("/v1/history?user=ann").json() == ["b", "a"]
        assert [m["value"] for m in client.get("/v1/rejections").json()] == ["x" * 1000]


@pytest.mark.long
def test_a_server_that_is_down_gives_a_503_that_names_it():
    redis, view = f"{HOST}:{free_port()}", watch("ann", "a")
    with ExitStack() as stack:
        with embedded_kafka() as kafka:
            settings = Settings.of(kafka=kafka, redis=f"redis://:hidden@{redis}")
            client = stack.enter_context(api(settings, writes=True))
            assert client.post("/v1/events", json=view).status_code == 200
        for answer, cause in [
            (client.get("/v1/recommendations?user=ann"), f"Redis at {redis}"),
            (client.post("/v1/events", json=view), f"Kafka at {kafka}"),
        ]:
            assert (answer.status_code, cause in answer.text) == (503, True)
            assert "hidden" not in answer.text
        assert client.get("/healthz").status_code == 200


def test_another_site_can_neither_read_nor_post(served):
    own = str(served.base_url).rstrip("/")
    for headers in (
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": f"http://{HOST}:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "other.example"},
        {"Host": "localhost.other.example:8000"},
    ):
        for method in ("GET", "OPTIONS"):
            answer = served.request(method, "/v1/status", headers=headers)
            assert answer.status_code == 403
            assert "access-control-allow-origin" not in answer.headers
        assert served.post("/v1/recommendations/batch", json={}, headers=headers).status_code == 403
    assert served.post("/v1/events", content="{}").status_code == 415
    for headers in ({"Origin": own}, {"Host": "localhost:8000"}, {"Host": "[::1]:8000"}):
        assert served.get("/v1/status", headers=headers).status_code == 200


def test_a_token_guards_every_route_with_data(places, client):
    with api(replace(places, token="s3cret")) as web:
        paths = web.get("/openapi.json").json()["paths"]
        for path, method in [(each, method) for each in paths for method in paths[each]]:
            for wrong in ({}, {"Authorization": "Bearer s3cre"}, {"Authorization": b"Bearer \xff"}):
                assert web.request(method, path, headers=wrong).status_code == 401
        right = {"Authorization": "Bearer s3cret", "Host": "recs.example"}
        assert web.get("/v1/status", headers=right).status_code == 200


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        ("s3cret \n", b"s3cret"),
        ("pä", "pä".encode()),
        ("pä", "pä".encode("latin-1")),
        ("pa\N{COMBINING DIAERESIS}", "pä".encode()),
    ],
)
def test_a_token_works_however_a_client_writes_it(places, client, tmp_path, written, sent):
    (tmp_path / "token").write_text(written, encoding="utf-8")
    with api(replace(places, token_file="token")) as web:
        for token, status in [(sent, 200), (b"pa", 401)]:
            headers = {"Authorization": b"Bearer " + token}
            assert web.get("/v1/status", headers=headers).status_code == status


def test_serve_refuses_another_address_without_a_token(command):
    (line,) = command("serve", status=1, host="192.0.2.1").stderr.splitlines()
    assert "needs a token" in line


def test_serve_takes_events_only_when_it_is_given_kafka(redis_url):
    for flags, takes_events in ([], False), ([f"--kafka={HOST}:{free_port()}"], True):
        with started("serve", "--port=0", f"--redis={redis_url}", *flags) as process:
            url = re.search(r"http://\S+/", process.stdout.readline())[0]
            with http(url) as web:
                assert web.get("/v1/status").json()["takes_events"] is takes_events
