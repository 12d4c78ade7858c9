// The viewer of "Try it", who is kept in the browser, and the events that they send.

import { get, isKnownUser, send, until } from "./api.js";
import { toast } from "./dom.js";
import { duration } from "./format.js";
import { knownHealth, nextBeat, now, pulse } from "./pulse.js";

const KEY = "ripplerec.viewer";
const MAX_RECENT = 50;
const PATIENCE_MS = 10 * 60_000;
/** A worker's count of the messages that wait for it can be this many seconds old. */
const LAG_SECONDS = 6;

/** It fires `progress` as a view travels, and `erasure` when one begins and when it has ended. */
export const viewerEvents = Object.assign(new EventTarget(), { progress: "" });
const inFlight = new Set();

/**
 * Return the viewer, whom all tabs share.
 *
 * `recent` has their watches, likes and dislikes, newest first. `ts` is the time of the last event
 * that was sent, or 0.
 */
export function viewer() {
  try {
    const stored = JSON.parse(localStorage[KEY]);
    if (stored.id && stored.recent) return stored;
  } catch {
    // There is none yet.
  }
  const [random] = crypto.getRandomValues(new Uint32Array(1));
  return save({
    id: `console-${random.toString(36)}`,
    recent: [],
    ts: 0,
    scenario: "",
    isErasing: false,
  });
}

function save(state) {
  localStorage[KEY] = JSON.stringify(state);
  return state;
}

export const changeViewer = (changes) => save({ ...viewer(), ...changes });
export const opinionOf = (item) => viewer().recent.find((each) => each.item === item)?.type;
export const watchedItems = () =>
  viewer().recent.flatMap(({ type, item }) => (type === "dislike" ? [] : [item]));

/** Return the fields of a request, with which the lists follow a click before any worker has. */
export function viewerRequest() {
  const { id, recent, scenario } = viewer();
  return { user: id, recent, ...(scenario && { scenario }) };
}

function report(text) {
  viewerEvents.progress = text;
  viewerEvents.dispatchEvent(new Event("progress"));
}

/** Send an event of the viewer's, and return whether it was sent. */
async function sendOwn(fields) {
  const { id } = viewer();
  const { takes_events, stream_time } = await knownHealth();
  if (!takes_events || viewer().isErasing || viewer().id !== id) return false;
  // It has the stream's own time, so that an old log does not count as long past.
  const { ts } = changeViewer({
    ts: Math.max(viewer().ts, stream_time || Date.now() / 1000) + 0.001,
  });
  const sending = send({ ...fields, user: id, ts });
  inFlight.add(sending);
  await sending.finally(() => inFlight.delete(sending));
  return true;
}

/** A lost impression is not worth a message, and the banner says if Kafka is down. */
export function sendImpression({ items, list_id }) {
  sendOwn({ type: "impression", items, list_id }).catch(() => {});
}

/** Note an opinion of an item at once, and take it back if its event cannot be sent. */
async function act(item, opinion, event) {
  const { id, recent, isErasing } = viewer();
  if (isErasing) return false;
  const replaced = (entry) => {
    const others = viewer().recent.filter((each) => each.item !== item);
    changeViewer({ recent: [...(entry ? [entry] : []), ...others].slice(0, MAX_RECENT) });
  };
  replaced(opinion && { type: opinion, item });
  try {
    return await sendOwn({ ...event, item });
  } catch (error) {
    if (viewer().id === id) replaced(recent.find((each) => each.item === item));
    report("");
    toast(`That was not sent. ${error.message}`, "bad");
    return false;
  }
}

let latestWatch = 0;

export async function watch(item, list_id) {
  const turn = ++latestWatch;
  const { id } = viewer();
  const start = now();
  const acting = act(item, opinionOf(item) ?? "watch", { type: "watch", list_id });
  if (!(await knownHealth()).takes_events)
    return report("This server only reads, so your views go with each request.");
  report("Sending your view…");
  if (!(await acting)) return viewerEvents.dispatchEvent(new Event("unsent"));
  if (opinionOf(item) === "dislike")
    return report("Kafka has your view, which does not count for a title that you dislike.");
  report("Kafka has your view. Until the worker has it too, it goes with each request.");
  const isOutdated = () => turn !== latestWatch || viewer().id !== id;
  const isApplied = async () => (await get("history", { user: id, k: MAX_RECENT })).includes(item);
  if ((await until(async () => isOutdated() || isApplied(), PATIENCE_MS)) && !isOutdated()) {
    report(`Your view went through Kafka, the worker and Redis in ${duration(now() - start)}.`);
  }
}

export async function toggleLike(item) {
  if (opinionOf(item) === "like") return act(item, "watch", { type: "unlike" });
  if (opinionOf(item) === "dislike") await act(item, null, { type: "undislike" });
  return act(item, "like", { type: "like" });
}

export function toggleDislike(item) {
  return opinionOf(item) === "dislike"
    ? act(item, null, { type: "undislike" })
    : act(item, "dislike", { type: "dislike" });
}

let isErasingHere = false;

/** Erase the viewer, and start with a new one once the worker has done it. A reload resumes it. */
export async function erase() {
  if (isErasingHere) return;
  isErasingHere = true;
  latestWatch++;
  report("");
  const { id } = changeViewer({ isErasing: true });
  viewerEvents.dispatchEvent(new Event("erasure"));
  await Promise.allSettled(inFlight);
  try {
    if (viewer().ts) await eraseStored(viewer());
    if (viewer().id === id) localStorage.removeItem(KEY);
    report(`The viewer ${id} is erased. Nothing is kept about them.`);
    toast(viewerEvents.progress);
  } catch (error) {
    changeViewer({ isErasing: false });
    toast(`The viewer is not erased. ${error.message}`, "bad");
  }
  isErasingHere = false;
  viewerEvents.dispatchEvent(new Event("erasure"));
}

/**
 * Send the erasure, and resolve once it is done.
 *
 * That Redis has nothing of a viewer proves it only if Redis had something before. Else the worker
 * may still be about to apply their views, and must first be seen to have read all of the log.
 */
async function eraseStored({ id, ts }) {
  const isStored = () => isKnownUser(id);
  let wasStored = await isStored().catch(() => false);
  await send({ type: "erase_user", user: id, ts: ts + 0.001 });
  const sentAt = now();
  const hasReadAll = () => {
    const { status } = pulse.health;
    const sample = pulse.samples.at(-1);
    if (!pulse.isLive || !(sample?.time > sentAt + LAG_SECONDS)) return false;
    // Under steady traffic a few messages always wait, but those it applies are newer than ours.
    const keepsUp = !status.lag || (sample.freshness ?? Infinity) < 1;
    return keepsUp && !status.catching_up && !status.problems.length;
  };
  const isDone = async () => {
    const wasReadBefore = hasReadAll();
    const isStill = await isStored();
    wasStored ||= isStill;
    return !isStill && (wasStored || wasReadBefore);
  };
  while (!(await until(isDone, PATIENCE_MS))) await nextBeat();
}
