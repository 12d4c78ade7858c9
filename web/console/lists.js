// Lists of items, and why each is in one.

import { post, titlesOf } from "./api.js";
import { empty, h, note } from "./dom.js";
import { address } from "./place.js";

export const SOURCES = { trending: "Trending", pixie: "Pixie", adsorption: "Adsorption" };

export const badge = (source) => h(`span.badge.${source}`, SOURCES[source]);

/**
 * `result` has `items`, and perhaps `scores` and a `source`.
 *
 * The options are functions of an item and its title. `about` gives what stands under the title,
 * `mark` what stands beside it, and `actions` the row's buttons.
 */
export async function itemList(result, otherwise, { about, mark, actions } = {}) {
  const { items, scores, source = "adsorption" } = result;
  if (!items.length) return empty(otherwise);
  const title = await titlesOf(items);
  const rows = items.map((item, place) => {
    const link = h("a", { href: address("items", item) }, title(item));
    return h(
      "li.row",
      scores && h("span.rank", String(place + 1)),
      h("div.what", link, mark?.(item), about && note(about(item))),
      scores && bar(scores[place], Math.max(...scores)),
      actions && h("div.actions", actions(item, title(item))),
    );
  });
  return h(`ol.${source}`, rows);
}

function bar(score, best) {
  const element = h("span.bar", { role: "img", "aria-label": `score ${score.toPrecision(3)}` });
  element.style.setProperty("--share", `${best && (100 * score) / best}%`);
  return element;
}

/** Return a function from each item to why it is in the list that `request` asked for. */
export async function reasonsFor(request, items) {
  const reasons = await Promise.all(items.map((item) => post("explain", { ...request, item })));
  const title = await titlesOf(
    reasons.flat().flatMap(({ kind, name }) => (kind === "item" ? [name] : [])),
  );
  return (item) => inWords(reasons[items.indexOf(item)], title);
}

/** Name the source with the largest share of a score. One item may speak through several signals. */
function inWords(reasons, title) {
  const totals = new Map();
  for (const { kind, name, score, signal } of reasons.filter((reason) => reason.score > 0)) {
    const sources = {
      item: `“${title(name)}”`,
      tag: `the tag “${name}”`,
      trend: "the trend",
      rule: `the rule ${name}`,
    };
    const source = sources[kind] ?? (signal || "the wider graph");
    totals.set(source, (totals.get(source) ?? 0) + score);
  }
  const sum = [...totals.values()].reduce((one, other) => one + other, 0);
  const [best] = [...totals].sort(([, one], [, other]) => other - one);
  return best ? `${Math.round((100 * best[1]) / sum)}% from ${best[0]}` : "Fills the list up";
}
