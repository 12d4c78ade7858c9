"""Plain models of the graph and of Adsorption. They share nothing with the kernels."""

import math
from collections import Counter, defaultdict

import numpy as np


class Facts:
    """What a set of events leaves standing, whatever their order."""

    def __init__(self, events):
        erased = self._latest(events, "erase_user", "user")
        removed, listed = (self._latest(events, kind, "item") for kind in ("remove_item", "item"))
        self.hidden = {item for item, ts in removed.items() if ts >= listed.get(item, -math.inf)}
        blocked, lifted = (self._latest(events, k, "item") for k in ("block_item", "unblock_item"))
        self.hidden |= {item for item, ts in blocked.items() if ts >= lifted.get(item, -math.inf)}
        registers = defaultdict(list)
        for event in events:
            users = (
                [event["source"], event["target"]]
                if event.get("kind") == "user"
                else [event.get("user")]
            )
            if all(event["ts"] > erased.get(user, -math.inf) for user in users):
                for key, weight in self._writes(event):
                    registers[key].append((event["ts"], weight == 0, weight))
        live = defaultdict(dict)
        for (kind, *key), writes in registers.items():
            ts, is_removal, weight = max(writes)
            if not is_removal:
                live[kind][tuple(key)] = (weight, ts)
        self.short_views = set(live["short"])
        self.dislikes = set(live["dislike"])
        self.likes = set(live["like"])
        self.taggings = set(live["tag"])
        self.links = live["link"]
        self.watches = {
            pair: value
            for pair, value in live["watch"].items()
            if pair not in self.dislikes and pair[1] not in self.hidden
        }
        entries = sorted(
            (event for event in events if event["type"] == "item"), key=lambda event: event["ts"]
        )
        self.pairs = Counter(("item", item, tag) for _, item, tag in self.taggings)
        self.pairs.update(("user", user, tag) for user, _, tag in self.taggings if user)
        latest_tags = {event["item"]: event["tags"] for event in entries if "tags" in event}
        for item, tags in latest_tags.items():
            self.pairs.update(("item", item, tag) for tag in tags)

    @staticmethod
    def _latest(events, kind, field):
        return {
            event[field]: event["ts"]
            for event in sorted(events, key=lambda event: event["ts"])
            if event["type"] == kind
        }

    @staticmethod
    def _writes(event):
        pair = (event.get("user"), event.get("item"))
        kind = event["type"]
        if kind == "watch" and event.get("fraction", 1) >= 0.33:
            return [(("watch", *pair), event.get("fraction", 1) * event.get("weight", 1))]
        if kind in ("watch", "dislike"):
            return [(("short" if kind == "watch" else kind, *pair), 1)]
        if kind == "like":
            return [(("watch", *pair), 1), (("like", *pair), 1)]
        if kind in ("unlike", "undislike"):
            return [((kind.removeprefix("un"), *pair), 0)]
        if kind == "unwatch":
            return [(("watch", *pair), 0), (("short", *pair), 0)]
        if kind in ("tag", "untag"):
            return [(("tag", *pair, event["tag"]), int(kind == "tag"))]
        if kind in ("link", "unlink") and event["source"] != event["target"]:
            ends = sorted([event["source"], event["target"]])
            return [
                (("link", event["kind"], *ends), event.get("weight", 1) if kind == "link" else 0)
            ]
        return []

    def history(self, user):
        """Return a user's watches as (time, item, weight), oldest first."""
        return sorted((ts, i, w) for (u, i), (w, ts) in self.watches.items() if u == user)

    def coviews(self, settings):
        """Return {(item, other): weight}, decayed to time 0. Each user's times must differ."""
        weights = Counter()
        for history in map(self.history, {user for user, _ in self.watches}):
            for j, (ts, later, later_weight) in enumerate(history):
                for distance in range(1, min(j, settings.coview_window) + 1):
                    earlier_ts, earlier, weight = history[j - distance]
                    strength = settings.coview_falloff ** (distance - 1) * min(
                        weight, later_weight, 1
                    )
                    strength *= settings.coview_apart if ts - earlier_ts > 1800 else 1
                    strength *= 2 ** (ts / settings.half_life) if settings.half_life else 1
                    weights[earlier, later] += strength
                    weights[later, earlier] += strength * settings.coview_backward
        return +weights

    def walk(self, settings):
        """Return the walk that the settings define, without recency or decay of the prior."""
        rows = defaultdict(lambda: defaultdict(dict))

        def join(a, b, weight):
            rows[a][b[0]][b] = rows[b][a[0]][a] = weight

        for (user, item), (weight, ts) in self.watches.items():
            by_time = 2 ** (ts / settings.half_life) if settings.half_life else 1
            join(("user", user), ("item", item), weight * by_time)
            if (user, item) in self.likes:
                rows["user", user]["item"]["item", item] = 3 * max(weight, 1) * by_time
        for (kind, a, b), (weight, _) in self.links.items():
            join((kind, a), (kind, b), weight)
        for (kind, name, tag), count in self.pairs.items():
            join((kind, name), ("tag", tag), count)
        for (item, other), weight in self.coviews(settings).items():
            rows["item", item]["coview"][other] = weight
        shares = {
            "user": {
                "item": settings.watch_share,
                "user": settings.link_share,
                "tag": settings.tag_share,
            },
            "item": {
                "user": settings.viewer_share,
                "item": settings.link_share,
                "tag": settings.tag_share,
            },
            "tag": {"item": 1, "tag": settings.link_share} if settings.tag_share else {},
        }
        shares["item"]["coview"] = settings.coview_share
        walk = Walk(sorted(rows))
        for (kind, name), relations in rows.items():
            if kind == "item" and name in self.hidden:
                continue
            at = walk.nodes.index((kind, name))
            walk.injection[at, at] = settings.injection if kind == "item" else 0
            shared = sum(shares[kind].get(relation, 0) for relation in relations)
            for relation, weights in relations.items():
                total = sum(weights.values()) + (
                    settings.coview_prior if relation == "coview" else 0
                )
                share = getattr(settings, f"{kind}_continuation") * shares[kind].get(relation, 0)
                for other, weight in weights.items() if share else ():
                    matrix = walk.injection if relation == "coview" else walk.steps
                    column = walk.nodes.index(("item", other) if relation == "coview" else other)
                    matrix[at, column] += share / shared * weight / total
        return walk


class Walk:
    """The three views of Adsorption. Each gives a row of labels for each node."""

    def __init__(self, nodes):
        self.nodes = nodes
        self.steps = np.zeros((len(nodes), len(nodes)))
        self.injection = np.zeros_like(self.steps)

    def by_averaging(self, rounds=200):
        labels = np.zeros_like(self.steps)
        for _ in range(rounds):
            for node, steps in enumerate(self.steps):
                labels[node] = self.injection[node] + sum(
                    p * labels[n] for n, p in enumerate(steps)
                )
        return labels

    def by_linear_system(self):
        return np.linalg.solve(np.eye(len(self.nodes)) - self.steps, self.injection)

    def by_random_walks(self, walks, rng):
        size = len(self.nodes)
        bounds = np.hstack([self.steps, self.injection]).cumsum(axis=1)
        labels = np.zeros_like(self.steps)
        for start in range(size):
            at = np.full(walks, start)
            while len(at):
                outcome = (rng.random(len(at))[:, None] >= bounds[at]).sum(axis=1)
                labels[start] += np.bincount(outcome, minlength=2 * size + 1)[size : 2 * size]
                at = outcome[outcome < size]  # past the labels stands abandonment
        return labels / walks
