"""The second promise: all that a release has stored opens whole, and its readers go on working."""

import json
import re
import time
from pathlib import Path

import pytest

from ripplerec.store import Reader, Settings
from ripplerec.store.events import parse_events
from ripplerec.store.ranking.rules import NO_INDEX
from ripplerec.store.records.shards import Shard
from ripplerec.stream.kafka.bulk import send_in_bulk
from ripplerec.stream.shards import shard_of_user
from tests.support import dormancy
from tests.support.events import event, settled, watch
from tests.support.faults import saved_engine
from tests.support.impression_topic import SCENARIO, totals, visits
from tests.support.inspect import stored_facts
from tests.support.reference import Facts
from tests.support.terminal import attached, servers_of, wait_until
from tests.support.topics import partitions_of, produce
from tests.support.web import FREE_PORTS
from tests.upgrade.deployment import COMMAND, ERASED, ITEMS, USERS, history
from tests.upgrade.releases import CURRENT, HERE

EVENTS = history()
REPLAYED, LOGGED = EVENTS[:2000], EVENTS[2000:]
BAD = [b"no JSON", {"type": "watch", "user": "u0-0"}]
LATER = [
    watch(ERASED, ITEMS[5], ts=2),  # older than the erasure, and so refused
    watch("latecomer", ITEMS[0], ts=len(EVENTS) + 1),
    watch("latecomer", ITEMS[1], ts=len(EVENTS) + 2),
]
WAYS_ON = ("--from-state", "export events", "--accept-loss")


def stored_users(client, namespace):
    prefix = f"{namespace}:user:"
    return {key.decode().removeprefix(prefix) for key in client.scan_iter(f"{prefix}*", 5000)}


def stored_lists(client, namespace):
    """The public keys, with their values."""
    keys = [k for k in client.scan_iter(f"{namespace}:*", 5000) if b":v1:" not in k]
    return dict(zip(keys, client.mget(keys), strict=True))


def assert_alike(answers, expected):
    """Facts are equal. Rankings may differ a little, as they are approximate and can be tuned."""
    assert answers["facts"] == expected["facts"]
    for kind, rankings in expected["rankings"].items():
        pairs = zip(answers["rankings"][kind], rankings, strict=True)
        shared = sum(len(set(one) & set(other)) for one, other in pairs)
        assert shared > 0.8 * sum(map(len, rankings)), kind


def assert_saved(state, events):
    model, saved = Facts(events), stored_facts(saved_engine(Settings(state=state)).core.graph)
    assert saved == {name: getattr(model, name) for name in saved}


def assert_counted(deployment, events, rejected=0):
    status = deployment.reader.status()
    assert (status.events, status.rejected) == (len(events), rejected)
    assert status.watches == len(Facts(events).watches)


def metric_names(worker):
    return set(re.findall(r"^# TYPE (ripplerec_\w+ \w+)", worker.get("/metrics").text, re.M))


def test_a_replay_and_a_worker_open_whole_and_both_readers_work(release, deployment, client):
    settings = deployment.settings
    deployment.replay(release, REPLAYED, "state")
    produce(settings, LOGGED + BAD)
    old = deployment.start(release, "state")
    deployment.settle([old], EVENTS, len(BAD))
    metrics = metric_names(old)
    old.stop()
    answers, rejected = deployment.answers(release), deployment.rejected(release)
    users = stored_users(client, settings.namespace)
    assert answers["facts"]["titles"]
    assert len(rejected) == len(BAD)
    assert_alike(deployment.answers(CURRENT), answers)
    unindexed = deployment.reader.trending(where="land = 'fr'")
    assert (unindexed.items, unindexed.warnings) == ([], [NO_INDEX])

    new = deployment.start(CURRENT, "state")
    deployment.settle([new], EVENTS, len(BAD))
    assert f"restored {len(EVENTS):,} events" in new.log
    # The release left its topic with the broker's retention, which is the one thing to warn of.
    (remark,) = re.findall(".*(?:recomputing|WARNING|ERROR).*", new.log)
    assert "expire" in remark
    assert json.loads(client.get(f"{settings.namespace}:v1:lease"))["is_upgraded"]
    assert stored_users(client, settings.namespace) == users
    assert_alike(deployment.answers(release), answers)
    # The upgraded state has gained wide co-views, so `similar` is now that of a new state.
    new_state = settled(EVENTS)
    answers["rankings"]["similar"] = [new_state.similar(item).items for item in ITEMS]
    assert_alike(deployment.answers(CURRENT), answers)
    listed = [{name: one[name] for name in rejected[0]} for one in deployment.rejected(CURRENT)]
    assert listed == rejected
    assert metric_names(new) >= metrics
    in_france = deployment.reader.latest(100, where="land = 'fr'")
    assert sorted(in_france.items) == answers["facts"]["in_france"] != []
    assert deployment.reader.user_data(min(users))["events"]

    produce(settings, LATER)
    deployment.settle([new], EVENTS + LATER)
    assert_counted(deployment, EVENTS + LATER, len(BAD))
    assert stored_users(client, settings.namespace) == users | {"latecomer"}
    assert ERASED not in users
    new.stop()
    assert_saved("state", EVENTS + LATER)


@pytest.mark.parametrize("changes_a_default", [False, True])
def test_two_shards_read_on_where_the_release_left_off(
    release, deployment, client, changes_a_default
):
    """The events have no key, so most of them are routed. Some are on their way at the upgrade."""
    settings = deployment.settings
    produce(settings, EVENTS + BAD)
    old = [deployment.start(release, f"state-{i}", f"--shard={i}/2") for i in range(2)]
    deployment.settle(old, EVENTS, len(BAD))
    users = stored_users(client, settings.namespace)
    before = deployment.answers(release)
    assert_alike(deployment.answers(CURRENT), before)

    division = Shard(0, 2, len(partitions_of(settings.kafka, settings.topic)))
    leaver, stayer, *_ = (u for u in USERS if u in users and shard_of_user(u, division) == 1)
    in_flight = [
        event("erase_user", user=leaver, ts=len(EVENTS) + 1),
        watch(stayer, "premiere", ts=len(EVENTS) + 2),
    ]
    old[1].stop()
    counted = deployment.reader.shard_statuses()[0].events
    produce(settings, in_flight, partition=0)
    old[0].wait_until(lambda: deployment.reader.shard_statuses()[0].events >= counted + 2)
    old[0].stop()
    assert leaver in stored_users(client, settings.namespace)

    command = [str(HERE / "scripts/with_another_default.py")] if changes_a_default else COMMAND
    new = [
        deployment.start(CURRENT, f"state-{i}", f"--shard={i}/2", command=command) for i in range(2)
    ]
    deployment.settle(new, EVENTS + in_flight, len(BAD))
    assert stored_users(client, settings.namespace) == users - {leaver}
    assert "premiere" in deployment.reader.history(stayer)
    assert_counted(deployment, EVENTS + in_flight, len(BAD))
    assert ["recomputing" in shard.log for shard in new] == [changes_a_default] * 2
    assert len(deployment.rejected(CURRENT)) == len(BAD)
    answers = deployment.answers(release)
    assert_alike(answers, answers | {"rankings": {"similar": before["rankings"]["similar"]}})
    # The upgraded shards have gained wide co-views, so `similar` is that of one new worker.
    new_state = settled(EVENTS + in_flight)
    answers["rankings"]["similar"] = [new_state.similar(item).items for item in ITEMS]
    assert_alike(deployment.answers(CURRENT), answers)

    produce(settings, LATER)
    deployment.settle(new, EVENTS + in_flight + LATER)
    assert_counted(deployment, EVENTS + in_flight + LATER, len(BAD))
    assert stored_users(client, settings.namespace) == users - {leaver} | {"latecomer"}


@pytest.mark.parametrize("replayed", [0, len(REPLAYED)], ids=["from the log", "from a state"])
def test_a_new_standby_takes_over_from_a_worker_of_the_release(
    release, deployment, client, replayed
):
    """A rolling upgrade. Where the log has everything, an empty folder needs no flag."""
    settings = deployment.settings
    if replayed:
        deployment.replay(release, EVENTS[:replayed], "old")
    produce(settings, EVENTS[replayed:] + BAD)
    old = deployment.start(release, "old")
    deployment.settle([old], EVENTS, len(BAD))
    users = stored_users(client, settings.namespace)

    new = deployment.start(CURRENT, "new", *(["--from-state=old"] if replayed else []))
    new.wait_for_line("standing by")
    produce(settings, LATER[:2])
    deployment.settle([old], EVENTS + LATER[:2])
    assert new.get("/readyz").status_code == 503
    old.stop()

    produce(settings, LATER[2:])
    deployment.settle([new], EVENTS + LATER, len(BAD))
    assert "lacks history" not in new.log
    assert_counted(deployment, EVENTS + LATER, len(BAD))
    assert stored_users(client, settings.namespace) == users | {"latecomer"}
    assert len(deployment.rejected(CURRENT)) == len(BAD)
    assert deployment.answers(release)["facts"] == deployment.answers(CURRENT)["facts"]
    new.stop()
    assert_saved("new", EVENTS + LATER)


def test_an_upgraded_state_gains_impressions_and_an_experiment_and_recomputing_keeps_them(
    release, deployment
):
    settings = deployment.settings
    deployment.replay(release, EVENTS, "state")
    variants = (f"[scenario.home.variants.{name}]\nshare = 0.5\n" for name in "ab")
    Path("ripplerec.toml").write_text("".join(variants))
    later = visits(100)
    send_in_bulk(settings, parse_events(later))
    expected = settled(later, scenario=SCENARIO)
    assert sum(impressions for _, impressions, _ in totals(expected)) == 300
    for flags in ([], ["--recompute"]):
        new = deployment.start(CURRENT, "state", *flags)
        deployment.settle([new], EVENTS + later)
        assert_counted(deployment, EVENTS + later)
        assert totals(deployment.reader) == totals(expected)
        assert deployment.reader.user_data("u7")["events"] == expected.user_data("u7")["events"]
        new.stop()
    assert "recomputing" in new.log


def test_the_releases_reader_serves_dormant_users_and_items(release, deployment, client):
    settings = deployment.settings
    deployment.replay(CURRENT, dormancy.RELEASED + dormancy.days_later(2), "state")
    assert len(json.loads(client.get(f"{settings.namespace}:user:plain"))["items"]) == 20
    users = ["plain", "varied", "tagger", "late0"]
    asked = {"redis": settings.redis, "namespace": settings.namespace, "users": users}
    old, new = (
        version.script("answers.py", asked | {"items": ["rare", "i1"]})
        for version in (release, CURRENT)
    )
    del new["rankings"]["similar"]  # The release has no wide co-views.
    assert_alike(old, new)


def test_an_empty_folder_needs_no_flag_if_the_log_has_everything(release, deployment, client):
    settings = deployment.settings
    produce(settings, EVENTS)
    old = deployment.start(release, "old")
    deployment.settle([old], EVENTS)
    old.stop()
    users = stored_users(client, settings.namespace)

    new = deployment.start(CURRENT, "new")
    deployment.settle([new], EVENTS)
    assert "lacks history" not in new.log
    assert_counted(deployment, EVENTS)
    assert stored_users(client, settings.namespace) == users


@pytest.mark.parametrize("predecessor", ["a replay", "a stopped worker", "a running worker"])
def test_the_first_successor_spares_lists_that_came_from_a_replayed_file(
    release, deployment, client, predecessor
):
    settings = deployment.settings
    deployment.replay(release, EVENTS, "old")
    produce(settings, LATER)
    if predecessor != "a replay":
        old = deployment.start(release, "old")
        deployment.settle([old], EVENTS + LATER)
    if predecessor == "a stopped worker":
        old.stop()

    lists = stored_lists(client, settings.namespace)
    new = deployment.start(CURRENT, "new")
    warning = new.wait_for_line("lacks history")
    assert all(way in warning for way in WAYS_ON)
    if predecessor == "a running worker":
        old.stop()
        lists = stored_lists(client, settings.namespace)
    keys = set(client.scan_iter(f"{settings.namespace}:*", 5000))

    # Long enough for the group to hand over and for the lease to run out.
    until = time.monotonic() + 15
    while time.monotonic() < until:
        assert new.get("/readyz").status_code == 503
        time.sleep(0.2)
    assert new.get("/healthz").status_code == 200
    assert stored_lists(client, settings.namespace) == lists
    assert set(client.scan_iter(f"{settings.namespace}:*", 5000)) >= keys
    new.stop()

    # The refusal must not have used up the protection, and the way that it names must work.
    again = deployment.start(CURRENT, "newer")
    again.wait_for_line("lacks history")
    again.stop()
    heir = deployment.start(CURRENT, "heir", "--from-state=old")
    deployment.settle([heir], EVENTS + LATER)
    assert_counted(deployment, EVENTS + LATER)
    assert stored_lists(client, settings.namespace).keys() >= lists.keys()


def test_up_goes_on_from_the_folder_of_the_releases_up(release):
    def run_up(version, events, total):
        with attached("pipe", "up", *FREE_PORTS, env=version.variables) as up:
            servers = servers_of(up)
            produce(Settings(kafka=servers.kafka), events)
            with Reader(servers.redis, timeout=30) as reader:
                wait_until(lambda: reader.status().events == total)
            up.process.terminate()
            assert up.process.wait(60) == 0

    run_up(release, EVENTS, len(EVENTS))
    run_up(CURRENT, LATER, len(EVENTS + LATER))
    assert_saved(".ripplerec", EVENTS + LATER)
