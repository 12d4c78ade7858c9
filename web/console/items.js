// The page of items, which shows one when it is given an id.

import { entriesOf, get, isKnownItem, titlesOf } from "./api.js";
import { card, chip, chips, h, loaded, note, pageHeading } from "./dom.js";
import { blockButton, unblockButton } from "./editing.js";
import { dateTime } from "./format.js";
import { itemList } from "./lists.js";
import { knownHealth } from "./pulse.js";
import { foundTitles, MAX_LISTED, paged, searching } from "./search.js";
import { topicChips } from "./topics.js";
import { unknownId } from "./users.js";

const SUGGESTED_TAGS = 5;
const TIMES = {
  published: "Published",
  available_from: "Available from",
  available_until: "Available until",
};

/** Return an entry's attributes as pairs of a name and a text. */
export function attributesOf(entry) {
  return Object.entries(entry?.attributes ?? {}).map(([name, value]) => [
    name,
    [value].flat().join(", "),
  ]);
}

export function items(id) {
  if (id) {
    const page = loaded(() => item(id, () => page.reload()));
    return [page];
  }
  const render = async (found) => {
    const entries = await entriesOf(found);
    return itemList({ items: found }, "", { about: (each) => entries.get(each)?.tags.join(", ") });
  };
  const find = (q, count, more) => foundTitles(q, count, more, render, { unavailable: true });
  return [pageHeading("Items"), h("section.card", searching("Find a title", 20, find))];
}

async function item(id, reload) {
  await knownHealth();
  if (!(await isKnownItem(id))) return absentItem(id, reload);
  const title = (await titlesOf([id]))(id);
  const entry = (await entriesOf([id])).get(id);
  const related = loaded(async () => {
    const result = await get("similar", { item: id });
    const why =
      result.source === "trending" && note("Nothing is related yet, so this is the trend.");
    return [why, await itemList(result, "There are no other items.")];
  });
  const about = h(
    "div.stack",
    facts(entry),
    await tagCards(id),
    card("Topics", topicChips({ item: id })),
  );
  const heading = h(
    "div.heading",
    h("div", h("h1", title), h("code", id)),
    blockButton(id, title, reload),
  );
  return [heading, h("div.columns.uneven", about, card("Related items", related))];
}

async function absentItem(id, reload) {
  const blocked = (await get("blocked")).find((each) => each.item === id);
  if (!blocked)
    return [pageHeading("No such item"), await unknownId(id, "item", "items", isKnownItem)];
  const title = blocked.title || id;
  const heading = pageHeading(
    title,
    `It has been blocked since ${dateTime(blocked.ts)}, so no list has it.`,
  );
  return h("div.heading", heading, unblockButton(id, title, reload));
}

function facts(entry) {
  const times = Object.entries(TIMES).filter(([field]) => typeof entry?.[field] === "number");
  const pairs = [
    ...attributesOf(entry),
    ...times.map(([field, label]) => [label, dateTime(entry[field])]),
  ];
  const list =
    pairs.length > 0 &&
    h(
      "dl",
      pairs.map(([name, text]) => [h("dt", name), h("dd", text)]),
    );
  return (
    (list || entry?.description) &&
    card("In the catalogue", entry.description && h("p", entry.description), list)
  );
}

async function tagCards(item) {
  const own = await get("item-tags", { item, k: MAX_LISTED });
  const likely = await get("tags", { item, k: Math.min(MAX_LISTED, own.length + SUGGESTED_TAGS) });
  const suggested = likely.filter((tag) => !own.includes(tag)).slice(0, SUGGESTED_TAGS);
  const tags = paged("tags", 20, async (count, more) => {
    return [
      chips(
        own.slice(0, count).map((tag) => chip(tag)),
        "It has none.",
      ),
      more(own.length > count, own.length),
    ];
  });
  return [
    card("Tags", tags),
    card(
      "Suggested tags",
      chips(
        suggested.map((tag) => chip(tag)),
        "There are none to suggest.",
      ),
    ),
  ];
}
