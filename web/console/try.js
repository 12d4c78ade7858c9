// "Try it": the home page of a small video site.

import { post, titlesOf } from "./api.js";
import { empty, h, pageHeading, withCode } from "./dom.js";
import { reasonsFor, SOURCES } from "./lists.js";
import { address } from "./place.js";
import { foundTitles, searching } from "./search.js";
import { ROW_LENGTH, tileMaker } from "./shelves.js";
import { viewer, viewerRequest, watchedItems } from "./viewer.js";
import { erasing, viewerBar } from "./viewer_bar.js";

const TOPIC_ROWS = 3;
const STAGES = {
  trending: "before any view",
  pixie: "a walk from the first view",
  adsorption: "from the second view on",
};

export function tryIt(_, signal) {
  const [search, rows] = searching("Find a title", 2 * ROW_LENGTH, async (q, count, more) => {
    if (viewer().isErasing) return erasing();
    if (!q.trim()) return homeRows();
    const render = async (items) => (await tileMaker(items))({ items }, { isImpression: false });
    return h(
      "section.stack.found",
      h("h2", "Search results"),
      await foundTitles(q, count, more, render),
    );
  });
  const heading = pageHeading(
    "Try it",
    "A small video site. Watch something, and see the rows follow.",
  );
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
    const heading = result.topic
      ? h("a", { href: address("topics", result.topic) }, result.topic_name)
      : rows[place][1];
    const aside = place ? result.topic && h("span.badge", "topic") : stages(result);
    return result.items.length > 0 && shelf(heading, aside, tiles(result, place ? {} : { about }));
  });
  const again = last && shelf("You have watched", null, tiles(watched, { isImpression: false }));
  return [forYou.warnings.map((warning) => h("p.warning", withCode(warning))), shelves, again];
}

const shelf = (heading, aside, tiles) =>
  h("section.stack.shelved", h("div.heading", h("h2", heading), aside), tiles);

/** Show which method has made a list, among those that a new viewer passes through. */
function stages({ source, variant }) {
  const steps = Object.entries(SOURCES).map(([each, name]) => {
    return h(
      `li.${each}`,
      { "aria-current": each === source && "step" },
      name,
      each === source && `: ${STAGES[each]}`,
    );
  });
  const isExperiment = variant && variant !== "default";
  return h(
    "div.actions",
    isExperiment && h("span.badge.violet", `variant ${variant}`),
    h("ol.steps", { "aria-label": "The method" }, steps),
  );
}
