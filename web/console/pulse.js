// Asks how the pipeline is each second, whichever page is open, and says what is out.

import { get, pause } from "./api.js";
import { details, fill, h, withCode } from "./dom.js";
import { clockTime, dateTime, duration, percent } from "./format.js";

/** The samples of this many seconds are kept. */
export const SECONDS = 120;
const POLL_MS = 1000;
const HEALTH_TIMEOUT_MS = 5000;
/** A worker writes twice a second, so none runs if the status stays the same for this long. */
const SILENT_SECONDS = 2.5;

/**
 * It fires `beat` after each poll.
 *
 * `health` is the server's last answer, and `parts` says of each part whether it is up, down or
 * unknown. A sample has its `time`, and either figures or `isOutage`.
 */
export const pulse = Object.assign(new EventTarget(), {
  health: null,
  parts: { Kafka: "unknown", Worker: "unknown", Redis: "unknown" },
  isLive: false,
  samples: [],
});

export const now = () => performance.now() / 1000;
export const nextBeat = () =>
  new Promise((resolve) => pulse.addEventListener("beat", resolve, { once: true }));

/** Resolve to the latest health, once there is one. */
export async function knownHealth() {
  while (!pulse.health) await nextBeat();
  return pulse.health;
}

/** The status last seen, since when it has been the same, and whether it was seen to change. */
let seen = null;

/** A status that moves shows a running worker whatever the clocks say, and nothing else does. */
function workerState({ status, worker }) {
  if (!status) return "unknown";
  if (!status.ts || now() - seen.since >= SILENT_SECONDS) return "down";
  return seen.hasMoved ? "up" : worker.state === "down" ? "down" : "unknown";
}

function figures(status, previous) {
  const applied = (each) => each.events + each.held_events;
  const rate = previous
    ? Math.max(0, applied(status) - applied(previous)) / (status.ts - previous.ts)
    : null;
  const isScored = status.scored_watches > 0;
  return {
    rate,
    lag: status.lag,
    freshness: rate ? status.freshness : null,
    hits: isScored ? status.hit_rate : null,
    trendingHits: isScored ? status.trending_hit_rate : null,
  };
}

/** Take in the server's answer, or null if it gave none. */
function follow(health) {
  const status = health?.status;
  const previous = pulse.isLive ? seen.status : null;
  const isNews = Boolean(status && seen && status.ts > seen.status.ts);
  if (!status) seen = null;
  else if (status.ts !== seen?.status.ts) seen = { status, since: now(), hasMoved: isNews };
  pulse.health = health ?? pulse.health;
  pulse.parts = {
    Kafka: health?.kafka.state ?? "unknown",
    Worker: health ? workerState(health) : "unknown",
    Redis: health?.redis.state ?? "unknown",
  };
  const isOutage = !health || Object.values(pulse.parts).includes("down");
  pulse.isLive = !isOutage && pulse.parts.Worker === "up";
  pulse.samples = pulse.samples.filter(({ time }) => time > now() - SECONDS);
  if (isOutage) pulse.samples.push({ time: now(), isOutage });
  else if (isNews) pulse.samples.push({ time: now(), ...figures(status, previous) });
}

/** Return what is wrong, the worst first. Each has a `tone`, a short `label` and a `text`. */
function troubles(health) {
  const down = (label, text, cause) => ({ tone: "bad", label, text, cause });
  if (!health)
    return [down("No server", "The console's server does not answer, so nothing here is current.")];
  const { status, redis, kafka } = health;
  const found = [];
  if (redis.state === "down") {
    found.push(
      down("Redis is down", "No list can be read or updated until it is back.", redis.cause),
    );
  }
  if (kafka.state === "down") {
    found.push(down("Kafka is down", "No event gets through until it is back.", kafka.cause));
  }
  if (pulse.parts.Worker === "down") found.push(silentWorker(health));
  if (pulse.parts.Worker !== "up") return found;
  if (status.catching_up) {
    const left =
      status.seconds_left === null ? "" : `, with about ${duration(status.seconds_left)} left`;
    const text = `The worker is ${status.catching_up}: ${percent(status.catch_up_share, 0)} is done${left}.`;
    found.push({ tone: "wary", label: "Catching up", text });
  }
  const others = status.problems.filter((problem) => problem !== kafka.cause);
  return [
    ...found,
    ...others.map((text) => ({ tone: "wary", label: "The worker has a problem", text })),
  ];
}

function silentWorker({ status, now: serverTime }) {
  if (!status.ts)
    return {
      tone: "wary",
      label: "No worker yet",
      text: "Lists appear once one has written to Redis.",
    };
  const when = (serverTime - status.ts < 12 * 3600 ? clockTime : dateTime)(status.ts);
  const label = status.shards > 1 ? "A worker is down" : "The worker is down";
  return {
    tone: "bad",
    label,
    text: `It has not written since ${when}. Lists are served, but follow no events.`,
  };
}

let shownTroubles = "";

/** Redraw only what has changed, so that a screen reader says it once. */
function announce(found) {
  const calm = pulse.isLive ? { tone: "good", label: "Live" } : { tone: "", label: "Checking" };
  const { tone, label } = found[0] ?? calm;
  const badge = document.querySelector("#pulse");
  if (badge.textContent !== label) Object.assign(badge, { className: tone, textContent: label });
  const summary = JSON.stringify(found.map(({ label, text }) => [label, text]));
  if (summary === shownTroubles) return;
  shownTroubles = summary;
  const banners = found.map(({ tone, label, text, cause }) =>
    h(
      `div.${tone}`,
      h("p", h("strong", `${label}. `), withCode(text)),
      cause && details("The error", cause),
    ),
  );
  fill(document.querySelector("#outages"), banners);
}

export async function beat() {
  for (;;) {
    const health = await get("health", {}, HEALTH_TIMEOUT_MS).catch(() => null);
    follow(health);
    announce(troubles(health));
    pulse.dispatchEvent(new Event("beat"));
    await pause(pulse.samples.length ? POLL_MS : POLL_MS / 4);
  }
}
