// "Try as a new viewer": watch something, and see the list follow.

import { get, send, titlesOf } from "./api.js";
import { titleSearch } from "./browse.js";
import { card, chip, chips, failure, h, loaded } from "./dom.js";
import { itemList, reasonsFor, SOURCES } from "./lists.js";

const WHEN = { trending: "before any view", pixie: "a walk from the first view", adsorption: "a stored list, from the second" };
const PATIENCE_MS = 10_000;

function newViewer() {
  const [id] = crypto.getRandomValues(new Uint32Array(1));
  return { id: `console-${id.toString(36)}`, watched: [], shown: [], ts: 0, note: "" };
}

let viewer = newViewer();

export function tryIt() {
  const problem = h("div", { hidden: "" });
  const heading = h("h2", { tabindex: -1 }, "Your list");
  const list = loaded(() => currentList(watchButton));
  const watched = loaded(async () => {
    const title = await titlesOf(viewer.watched);
    return chips(viewer.watched.map((item) => chip(title(item))), "Nothing yet.");
  });

  async function act(change) {
    problem.hidden = true;
    try {
      await change();
    } catch (error) {
      problem.replaceChildren(failure(error));
      problem.hidden = false;
    }
    await Promise.all([list.reload(), watched.reload()]);
  }

  function watchButton(item, title) {
    const onclick = () => {
      heading.focus(); // the button may leave with its row
      act(() => watch(item));
    };
    return h("button", { onclick, "aria-label": `Watch ${title}` }, "Watch");
  }

  const again = h("button", { onclick: () => act(startOver) }, "Erase this viewer");
  const history = h("section.card", h("div.heading", h("h2", "You have watched"), again), watched);
  return [
    h("div", h("h1", "Try as a new viewer"), h("p.note", "Watch something, and see your list change.")),
    problem,
    h("div.columns.uneven", h("div.stack", card("Catalogue", titleSearch(8, watchButton)), history), h("section.card", heading, list)),
  ];
}

async function watch(item) {
  const who = viewer;
  const { takes_events, stream_time } = await get("status");
  const start = performance.now();
  if (takes_events) {
    // At the stream's own time, so that an old log does not count as long past.
    who.ts = Math.max(who.ts, stream_time || Date.now() / 1000) + 0.001;
    await send({ type: "watch", user: who.id, item, ts: who.ts });
  }
  who.watched = [item, ...who.watched.filter((other) => other !== item)];
  who.note = "This server only reads, so your views go with each request, and Pixie walks from them.";
  if (!takes_events) return;
  who.note = "Kafka has your view, but no worker has applied it. Until one does, it goes with the request.";
  while (performance.now() - start < PATIENCE_MS) {
    if ((await get("history", { user: who.id })).includes(item)) {
      who.note = `Your view went through Kafka, the worker and Redis in ${Math.round(performance.now() - start)} ms.`;
      return;
    }
    await new Promise((resume) => setTimeout(resume, 10));
  }
}

async function startOver() {
  if (viewer.ts) await send({ type: "erase_user", user: viewer.id, ts: viewer.ts });
  viewer = newViewer();
}

async function currentList(action) {
  const { id, watched, shown, note, ts } = viewer;
  const result = await get("recommendations", { user: id, recent: watched, k: 8 });
  const reasons = ts ? await reasonsFor(id, result.items) : [];
  const steps = Object.entries(SOURCES).map(([source, name]) =>
    h(`li.${source}`, { "aria-current": source === result.source && "step" }, h("strong", name), h("p.note", WHEN[source])),
  );
  const isNew = (item) => watched.length > 0 && !shown.includes(item);
  viewer.shown = result.items;
  return [
    h("ol.steps", steps),
    note && h("p.note", { role: "status" }, note),
    await itemList(result, "There is nothing to recommend yet.", { reasons, action, isNew }),
  ];
}
