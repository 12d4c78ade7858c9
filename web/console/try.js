// "Try it": a small video site, with a home page of rows and a watch page.

import { entriesOf, get, post, titlesOf } from "./api.js";
import { button, confirmed, empty, fill, h, labelled, loaded, note, pageHeading, select, withCode } from "./dom.js";
import { isKnownItem } from "./items.js";
import { reasonsFor, SOURCES } from "./lists.js";
import { address } from "./place.js";
import { foundTitles, searching } from "./search.js";
import { poster, tileMaker } from "./shelves.js";
import { changeViewer, erase, opinionOf, toggleDislike, toggleLike, viewer, viewerEvents, viewerRequest, watch, watchedItems } from "./viewer.js";

const ROW_LENGTH = 6;
const TOPIC_ROWS = 3;
const STAGES = { trending: "before any view", pixie: "a walk from the first view", adsorption: "from the second view on" };
const ERASING = "Erasing this viewer. This is confirmed here once the worker has done it.";

/** Return the bar that says who is watching, and what became of their last view. */
function viewerBar(reload, signal) {
  const progress = h("p.note", { role: "status" }, viewerEvents.progress);
  const controls = loaded(async () => {
    const scenarios = Object.keys(await get("scenarios"));
    if (viewer().scenario && !scenarios.includes(viewer().scenario)) choose("");
    const { id, scenario, isErasing } = viewer();
    const options = [["", "None"], ...scenarios.map((name) => [name, name])];
    return h(
      "div.heading",
      h("p", "You are ", h("a.link", { href: address("users", id) }, id)),
      h(
        "div.actions",
        scenarios.length > 0 && labelled("Scenario", select(options, scenario, choose, "scenario")),
        !isErasing && button("Erase this viewer", askToErase),
      ),
    );
  });
  function choose(scenario) {
    changeViewer({ scenario });
    reload();
  }
  const redraw = () => {
    controls.reload();
    reload();
  };
  viewerEvents.addEventListener("progress", () => fill(progress, viewerEvents.progress), { signal });
  viewerEvents.addEventListener("erasure", redraw, { signal });
  viewerEvents.addEventListener("unsent", reload, { signal });
  if (viewer().isErasing) erase();
  return h("section.card.viewer", { "aria-label": "The viewer" }, controls, progress);
}

async function askToErase() {
  const consequence = "Their views, likes and impressions are deleted, and you go on as a new viewer.";
  if (await confirmed(`Erase ${viewer().id}?`, consequence, "Erase")) erase();
}

const erasing = () => h("p.empty", { role: "status" }, ERASING);

export function tryIt(_, signal) {
  const [search, rows] = searching("Find a title", 2 * ROW_LENGTH, async (q, count, more) => {
    if (viewer().isErasing) return erasing();
    if (!q.trim()) return homeRows();
    const render = async (items) => (await tileMaker(items))({ items }, { isImpression: false });
    return h("section.stack.found", h("h2", "Search results"), await foundTitles(q, count, more, render));
  });
  const heading = pageHeading("Try it", "A small video site. Watch something, and see the rows follow.");
  return [h("div.heading", heading, search), viewerBar(rows.reload, signal), rows];
}

async function homeRows() {
  const request = viewerRequest();
  const [last] = watchedItems();
  const title = await titlesOf(watchedItems());
  const rows = [
    [{ list: "recommend" }, "Recommended for you"],
    ...(last ? [[{ list: "similar", item: last }, `Because you watched ${title(last)}`]] : []),
    ...Array(TOPIC_ROWS).fill([{ list: "topic" }]),
    [{ list: "trending" }, "Trending now"],
    [{ list: "latest" }, "New"],
  ];
  const results = await post("page", { ...request, k: ROW_LENGTH, rows: rows.map(([row]) => row) });
  const [forYou] = results;
  const watched = { items: watchedItems().slice(0, ROW_LENGTH) };
  if (!forYou.items.length && !last) return empty("There is nothing to recommend yet.");
  const [tiles, about] = await Promise.all([
    tileMaker([...results, watched].flatMap(({ items }) => items)),
    reasonsFor(request, forYou.items),
  ]);
  const shelves = results.map((result, place) => {
    const heading = result.topic ? h("a", { href: address("topics", result.topic) }, result.topic_name) : rows[place][1];
    const aside = place ? result.topic && h("span.badge", "topic") : stages(result);
    return result.items.length > 0 && shelf(heading, aside, tiles(result, place ? {} : { about }));
  });
  const again = last && shelf("You have watched", null, tiles(watched, { isImpression: false }));
  return [forYou.warnings.map((warning) => h("p.warning", withCode(warning))), shelves, again];
}

const shelf = (heading, aside, tiles) => h("section.stack.shelved", h("div.heading", h("h2", heading), aside), tiles);

/** Show which method has made a list, among those that a new viewer passes through. */
function stages({ source, variant }) {
  const steps = Object.entries(SOURCES).map(([each, name]) => {
    return h(`li.${each}`, { "aria-current": each === source && "step" }, name, each === source && `: ${STAGES[each]}`);
  });
  const isExperiment = variant && variant !== "default";
  return h("div.actions", isExperiment && h("span.badge.violet", `variant ${variant}`), h("ol.steps", { "aria-label": "The method" }, steps));
}

export function watchPage(item, signal) {
  const back = h("p", h("a.link", { href: "#try" }, "← Home"));
  const page = loaded(async () => {
    if (viewer().isErasing) return [pageHeading("Try it"), erasing()];
    if (!item || !(await isKnownItem(item))) return pageHeading("This title is not available", "It is unknown, removed or blocked.");
    const title = (await titlesOf([item]))(item);
    const entry = (await entriesOf([item])).get(item);
    const next = await post("recommendations", { ...viewerRequest(), item, k: ROW_LENGTH });
    const tiles = await tileMaker(next.items);
    const player = h(
      "div.stack.player",
      poster(item, title, entry, "h1"),
      h("div.heading", note(entry?.tags.join(" · ")), opinions(item)),
      entry?.description && h("p", entry.description),
    );
    const upNext = h("section.stack", h("h2", "Up next"), next.items.length ? tiles(next) : empty("There is nothing more."));
    return h("div.watching", player, upNext);
  });
  return [back, viewerBar(page.reload, signal), page];
}

/** Return the buttons under the player, which show a click at once and then what came of it. */
function opinions(item) {
  const element = h("div.actions");
  const acting = (act) => async () => {
    const sending = act(item);
    draw();
    await sending;
    draw();
  };
  function draw() {
    const opinion = opinionOf(item);
    fill(
      element,
      opinion ? opinion !== "dislike" && h("span.badge", "watched") : button("Watch", acting(watch), { kind: "primary" }),
      button("Like", acting(toggleLike), { "aria-pressed": String(opinion === "like") }),
      button("Not for me", acting(toggleDislike), { "aria-pressed": String(opinion === "dislike") }),
    );
  }
  draw();
  return element;
}
