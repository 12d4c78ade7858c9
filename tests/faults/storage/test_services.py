"""Servers without some commands, proxies, Sentinel, and the rights that the manual lists."""

import asyncio
import json
import re
import threading
import traceback
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme
from redis.crc import key_slot
from redis.exceptions import ResponseError

from ripplerec.store import (
    AsyncReader,
    FencedError,
    Reader,
    Settings,
    SettingsError,
    UnavailableError,
)
from ripplerec.store.events import parse_events
from ripplerec.store.redis.address import parse_address
from ripplerec.store.redis.failures import translate_error
from ripplerec.stream.embedded import HOST, free_port
from ripplerec.stream.position import Recovery
from tests.support import redis_servers
from tests.support.events import event, histories
from tests.support.faults import needs_apache_kafka
from tests.support.redis_proxy import proxy
from tests.support.redis_servers import feed, sentinel, wait_until, work_for, work_until
from tests.support.web import api

MANUAL = Path(__file__).parents[3] / "docs" / "redis.md"
TASTES = histories(ann="abc", bob="ab", cy="a")
SECRET = "s3cret-horse"
OTHER_SECRET = "0ther-horse"


def assert_served(settings):
    async def awaited():
        async with AsyncReader.from_settings(settings) as reader:
            return await reader.recommend("cy")

    with Reader.from_settings(settings) as reader:
        assert reader.recommend("bob").items[0] == "c"
        assert reader.recommend("new").items
        assert asyncio.run(awaited()) == reader.recommend("cy")
        assert reader.recommend("cy").source == "pixie"
        assert reader.status().problems == ()


def assert_erases_and_repairs(pipeline, nodes):
    def holder(user):
        return next((node for node in nodes if node.client.keys(f"*:user:{user}")), None)

    feed(pipeline, [*histories(gone="a", lost="a"), *histories(full="a")])
    feed(pipeline, [event("erase_user", user="gone")])
    assert not holder("gone")
    holder("lost").client.delete("ripplerec:user:lost")
    work_until(pipeline, lambda: holder("lost"))
    for node in nodes:
        node.fill()
    pipeline.apply(parse_events([event("erase_user", user="full")]))
    work_until(pipeline, lambda: not holder("full"))
    with Reader.from_settings(pipeline.settings) as reader:
        work_until(pipeline, lambda: "is full" in str(reader.status().problems))
    for node in nodes:
        node.make_room()
    work_until(pipeline, lambda: not pipeline.pending)


def test_a_server_without_info_or_config(start):
    renamed = [word for name in ("INFO", "CONFIG") for word in ("--rename-command", name, "")]
    with redis_servers.node(*renamed) as node:
        feed(pipeline := start(node.url), TASTES)
        assert_served(pipeline.settings)


@pytest.mark.parametrize("kind", ["splitting", "strict", "relaying"])
def test_a_proxy_that_divides_the_keys(start, kind):
    with (
        redis_servers.node() as one,
        redis_servers.node() as other,
        proxy(kind, [one.port, other.port]) as url,
    ):
        feed(pipeline := start(url), TASTES)
        assert one.client.keys("*:sample:*")
        assert other.client.keys("*:sample:*")
        assert_served(pipeline.settings)
        assert_erases_and_repairs(pipeline, [one, other])
        feed(successor := start(url, Recovery(takeover=True, rebuild=True), "other"), TASTES)
        with pytest.raises(FencedError):
            work_for(pipeline, 30)
        left_over = one.client.keys("*:user:lost") + other.client.keys("*:user:lost")
        assert bool(left_over) == (kind == "relaying"), "only a sweep finds it, which needs SCAN"
        successor.close()


@needs_apache_kafka
def test_a_cluster_whose_primary_dies_and_whose_slots_move(start):
    quick = ("--cluster-node-timeout", "1000", "--cluster-allow-replica-migration", "no")
    with redis_servers.cluster(*quick) as nodes, ExitStack() as stack:
        replica = stack.enter_context(redis_servers.replica_in_cluster(nodes[1], *quick))
        feed(pipeline := start(nodes[0].url), TASTES)
        reader = stack.enter_context(Reader(nodes[0].url))
        expected = reader.recommend("bob").items
        assert expected == ["c"]

        key = "ripplerec:v1:head"
        slot = key_slot(key.encode())
        source = next(node for node in nodes if node.client.keys(key))
        target = nodes[2] if source is nodes[0] else nodes[0]
        ids = [node.client.execute_command("CLUSTER MYID") for node in (source, target)]
        target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", ids[0])
        source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", ids[1])
        source.client.execute_command("MIGRATE", HOST, target.port, key, 0, 30_000)
        assert reader.recommend("bob").items == expected
        feed(pipeline, histories(dee="a"))
        for node in (target, source):
            node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", ids[1])
        assert reader.history("dee") == ["a"]

        nodes[1].process.kill()
        feed(pipeline, histories(**{f"u{n}": "ab" for n in range(20)}))
        assert replica.client.keys("ripplerec:user:u*")
        assert [reader.history(f"u{n}") for n in range(20)] == [["b", "a"]] * 20
        pipeline.close()


@needs_apache_kafka
def test_sentinel_through_a_failover(start, tmp_path):
    secured = ["--requirepass", SECRET, "--masterauth", SECRET]
    with ExitStack() as stack:
        master = stack.enter_context(redis_servers.node(*secured, password=SECRET))
        following = [*secured, "--replicaof", HOST, str(master.port)]
        replica = stack.enter_context(redis_servers.node(*following, password=SECRET))
        wait_until(lambda: replica.client.info("replication")["master_link_status"] == "up")
        lines = [
            f"requirepass {OTHER_SECRET}",
            f"sentinel monitor lists {HOST} {master.port} 1",
            f"sentinel auth-pass lists {SECRET}",
            "sentinel down-after-milliseconds lists 2000",
        ]
        watcher = stack.enter_context(sentinel(tmp_path, *lines, password=OTHER_SECRET))
        url = f"redis+sentinel://:{SECRET}@{HOST}:{free_port()},{HOST}:{watcher.port}/lists/2"
        feed(pipeline := start(url, redis_sentinel_password=OTHER_SECRET), TASTES)
        assert "db2" in master.client.info("keyspace")
        assert_served(pipeline.settings)
        reader = stack.enter_context(Reader.from_settings(pipeline.settings))
        client = stack.enter_context(api(pipeline.settings))
        assert client.get("/v1/status").json()["users"] == reader.status().users == 3

        with Reader(url) as unknown, pytest.raises(UnavailableError) as refusal:
            unknown.status()
        assert "redis_sentinel_password" in str(refusal.value)
        assert SECRET not in str(refusal.value)

        master.process.kill()
        pipeline.apply(parse_events(histories(dee="ab")))
        work_until(pipeline, lambda: pipeline.publisher.failure)
        assert SECRET not in str(pipeline.publisher.failure)
        work_until(pipeline, lambda: not pipeline.pending)
        assert client.get("/v1/status").json()["users"] == reader.status().users == 4
        assert_served(pipeline.settings)
        pipeline.close()


@needs_apache_kafka
def test_sentinel_with_tls_and_a_master_that_is_replaced_while_it_still_answers(start, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := str(tmp_path / "ca.pem"))
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(own := tmp_path / "own")
    tls = {"tls-cert-file": own, "tls-key-file": own, "tls-ca-cert-file": ca}
    tls |= {"tls-auth-clients": "no", "tls-replication": "yes"}
    options = [word for name, value in tls.items() for word in (f"--{name}", str(value))]
    ports = [free_port() for _ in range(3)]
    with ExitStack() as stack:
        old, new = (
            stack.enter_context(redis_servers.node(*options, "--tls-port", str(port)))
            for port in ports[:2]
        )
        lines = [f"{name} {value}" for name, value in (tls | {"tls-port": ports[2]}).items()]
        monitor = f"sentinel monitor lists {HOST} {ports[0]} 1"
        watcher = stack.enter_context(sentinel(tmp_path, *lines, monitor))
        url = f"rediss+sentinel://{HOST}:{ports[2]}/lists"
        feed(pipeline := start(url, redis_ca_file=ca), TASTES)
        assert_served(pipeline.settings)
        reader = stack.enter_context(Reader.from_settings(pipeline.settings))
        assert reader.status().users == 3
        watcher.client.execute_command("SENTINEL", "REMOVE", "lists")
        watcher.client.execute_command("SENTINEL", "MONITOR", "lists", HOST, ports[1], 1)
        work_until(pipeline, lambda: new.client.exists("ripplerec:user:ann"))
        feed(pipeline, histories(dee="ab"))
        wait_until(lambda: reader.status().users == 4)
        assert not old.client.exists("ripplerec:user:dee")
        pipeline.close()


@pytest.mark.parametrize(
    "url",
    [
        f"redis+sentinel://:{SECRET}@host:1",
        f"redis+sentinel://:{SECRET}@host:1,/lists",
        f"redis+sentinel://:{SECRET}@host:port/lists",
        f"redis+sentinel://:{SECRET}@host/lists/zero",
        f"redis://:123/{SECRET}@host",
        f"http://:{SECRET}@host",
        f"redis://app:{SECRET}",  # With its host forgotten, the password is read as a port.
    ],
)
def test_a_url_that_cannot_be_read_is_refused_without_its_password(url):
    with pytest.raises(SettingsError, match="must be a URL") as refusal:
        Reader(url)
    assert SECRET not in "".join(traceback.format_exception(refusal.value))


def test_a_server_that_repeats_the_password_in_its_refusal():
    with (
        redis_servers.node("--rename-command", "AUTH", "") as node,
        pytest.raises(UnavailableError, match="unknown command") as refusal,
    ):
        Reader(node.url.replace("//", f"//:{SECRET}@")).status()
    assert SECRET not in str(refusal.value)


def test_a_password_is_hidden_wherever_a_refusal_has_it():
    address = parse_address(
        f"redis+sentinel://:{SECRET}@host/lists?sentinel_password={OTHER_SECRET}"
    )
    error = translate_error(ResponseError(f"{SECRET} is not {OTHER_SECRET}"), address, "ripplerec")
    assert str(error) == "cannot use Redis at host/lists: *** is not ***"


def documented_rights(user, is_cluster=False):
    """The manual's rule for a user, and on a cluster what it adds to that."""
    text = MANUAL.read_text()
    rights = re.search(rf"^ACL SETUSER {user} on >PASSWORD (.*)$", text, re.MULTILINE)[1].split()
    added = re.search(r"^On a cluster, each user also needs `(.*?)`", text, re.MULTILINE)[1]
    return rights + added.split() * is_cluster


def grant(nodes, user, rights):
    for node in nodes:
        node.client.execute_command("ACL", "SETUSER", user, "reset", "on", f">{SECRET}", *rights)
    return nodes[0].url.replace("//", f"//{user}:{SECRET}@")


@pytest.mark.parametrize("kind", ["node", pytest.param("cluster", marks=needs_apache_kafka)])
def test_each_command_works_with_the_rights_that_the_manual_gives_it(request, start, command, kind):
    is_cluster = kind == "cluster"
    nodes = request.getfixturevalue(kind) if is_cluster else [request.getfixturevalue(kind)]
    urls = {
        user: grant(nodes, user, documented_rights(user, is_cluster))
        for user in ("worker", "app", "exporter", "monitor")
    }
    feed(pipeline := start(urls["worker"]), TASTES)
    assert_erases_and_repairs(pipeline, nodes)
    assert_served(Settings.of(redis=urls["app"]))
    with api(Settings.of(redis=urls["app"])) as client:
        assert client.get("/v1/similar", params={"item": "a"}).json()["items"]
    pipeline.close()
    assert json.loads(command("status", "--json", redis=urls["monitor"]).stdout)["users"] == 4
    assert len(command("export", "users", redis=urls["exporter"]).stdout.splitlines()) == 4
    if not is_cluster:
        Path("log.csv").write_text("user,item\nann,b\n")
        command("replay", "log.csv", redis=urls["worker"], namespace="ripplerec:v9")
        assert nodes[0].client.exists("ripplerec:v9:user:ann")


def test_a_namespace_that_continues_another_name_needs_rights_to_its_own_keys_only(node, start):
    rights = [right.replace("ripplerec", "app:user") for right in documented_rights("worker")]
    node.client.set("app:user:user:left-over", '{"items":[],"scores":[],"ts":1}')
    feed(start(grant([node], "worker", rights), namespace="app:user"), TASTES)
    assert set(node.client.keys("app:user:user:*")) == {
        b"app:user:user:%b" % user for user in (b"ann", b"bob", b"cy")
    }


def test_each_right_of_a_worker_is_named_while_it_is_missing(node, start, monkeypatch):
    monkeypatch.setattr("ripplerec.stream.upkeep.audit.MAX_REST_SECONDS", 0.05)
    monkeypatch.setattr("ripplerec.stream.upkeep.audit.SECONDS_BETWEEN_PASSES", 0.05)
    rights = documented_rights("worker")
    feed(pipeline := start(grant([node], "worker", rights)), TASTES)
    for right in [right for right in rights if right.startswith("+")]:
        pipeline.resign()
        grant([node], "worker", [other for other in rights if other != right])
        (problem,) = work_until(pipeline, lambda: pipeline.publisher.problems)
        assert re.search(rf"lacks the permission \{right}\b", problem)
        grant([node], "worker", rights)
        work_until(pipeline, lambda: not (pipeline.pending or pipeline.publisher.problems))


def test_a_worker_that_may_not_read_at_its_start_waits_for_the_right(node, start, caplog):
    url = grant([node], "worker", [])

    def grant_once_it_is_named():
        wait_until(lambda: "lacks the permission +mget" in caplog.text)
        grant([node], "worker", documented_rights("worker"))

    (granting := threading.Thread(target=grant_once_it_is_named)).start()
    feed(start(url), TASTES)
    granting.join()
    assert caplog.text.count("+mget") == 1
