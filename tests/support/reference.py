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
        registers = defaultdict(list)
        for e in events:
            users = [e["source"], e["target"]] if e.get("kind") == "user" else [e.get("user")]
            if all(e["ts"] > erased.get(user, -math.inf) for user in users):
                for key, weight in self._writes(e):
                    registers[key].append((e["ts"], weight == 0, weight))
        live = defaultdict(dict)
        for (kind, *key), writes in registers.items():
            ts, is_removal, weight = max(writes)
            if not is_removal:
                live[kind][tuple(key)] = (weight, ts)
        self.short_views, self.dislikes = set(live["short"]), set(live["dislike"])
        self.taggings, self.links = set(live["tag"]), live["link"]
        self.watches = {
            pair: value
            for pair, value in live["watch"].items()
            if pair not in self.dislikes and pair[1] not in self.hidden
        }
        entries = sorted((e for e in events if e["type"] == "item"), key=lambda e: e["ts"])
        self.pairs = Counter(("item", item, tag) for _, item, tag in self.taggings)
        self.pairs.update(("user", user, tag) for user, _, tag in self.taggings if user)
        for item, tags in {e["item"]: e["tags"] for e in entries if "tags" in e}.items():
            self.pairs.update(("item", item, tag) for tag in tags)

    @staticmethod
    def _latest(events, kind, field):
        return {
            e[field]: e["ts"] for e in sorted(events, key=lambda e: e["ts"]) if e["type"] == kind
        }

    @staticmethod
    def _writes(e):
        pair, kind = (e.get("user"), e.get("item")), e["type"]
        if kind == "watch" and e.get("fraction", 1) >= 0.33:
            return [(("watch", *pair), e.get("fraction", 1) * e.get("weight", 1))]
        if kind in ("watch", "dislike"):
            return [(("short" if kind == "watch" else kind, *pair), 1)]
        if kind == "unwatch":
            return [(("watch", *pair), 0), (("short", *pair), 0)]
        if kind in ("tag", "untag"):
            return [(("tag", *pair, e["tag"]), int(kind == "tag"))]
        if kind in ("link", "unlink") and e["source"] != e["target"]:
            ends = sorted([e["source"], e["target"]])
            return [(("link", e["kind"], *ends), e.get("weight", 1) if kind == "link" else 0)]
        return []

    def history(self, user):
        """(time, item, weight), oldest first."""
        return sorted((ts, i, w) for (u, i), (w, ts) in self.watches.items() if u == user)

    def coviews(self, s):
        """{(item, other): weight}, decayed to time 0. Each user's times must differ."""
        weights = Counter()
        for history in map(self.history, {user for user, _ in self.watches}):
            for j, (ts, later, later_weight) in enumerate(history):
                for distance in range(1, min(j, s.coview_window) + 1):
                    earlier_ts, earlier, weight = history[j - distance]
                    strength = s.coview_falloff ** (distance - 1) * min(weight, later_weight, 1)
                    strength *= s.coview_apart if ts - earlier_ts > 1800 else 1
                    strength *= 2 ** (ts / s.half_life) if s.half_life else 1
                    weights[earlier, later] += strength
                    weights[later, earlier] += strength * s.coview_backward
        return +weights

    def walk(self, s):
        """The walk that the settings define, without recency or decay of the prior."""
        rows = defaultdict(lambda: defaultdict(dict))

        def join(a, b, weight):
            rows[a][b[0]][b] = rows[b][a[0]][a] = weight

        for (user, item), (weight, ts) in self.watches.items():
            join(
                ("user", user),
                ("item", item),
                weight * (2 ** (ts / s.half_life) if s.half_life else 1),
            )
        for (kind, a, b), (weight, _) in self.links.items():
            join((kind, a), (kind, b), weight)
        for (kind, name, tag), count in self.pairs.items():
            join((kind, name), ("tag", tag), count)
        for (item, other), weight in self.coviews(s).items():
            rows["item", item]["coview"][other] = weight
        shares = {
            "user": {"item": s.watch_share, "user": s.link_share, "tag": s.tag_share},
            "item": {"user": s.viewer_share, "item": s.link_share, "tag": s.tag_share},
            "tag": {"item": 1, "tag": s.link_share} if s.tag_share else {},
        }
        shares["item"]["coview"] = s.coview_share
        walk = Walk(sorted(rows))
        for (kind, name), relations in rows.items():
            if kind == "item" and name in self.hidden:
                continue
            at = walk.nodes.index((kind, name))
            walk.injection[at, at] = s.injection if kind == "item" else 0
            shared = sum(shares[kind].get(relation, 0) for relation in relations)
            for relation, weights in relations.items():
                total = sum(weights.values()) + (s.coview_prior if relation == "coview" else 0)
                share = getattr(s, f"{kind}_continuation") * shares[kind].get(relation, 0)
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
