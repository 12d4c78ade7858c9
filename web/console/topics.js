// The page of topics. Given an id it shows one, which an editor can rename or hide.

import { get, titlesOf } from "./api.js";
import { button, card, chip, chips, empty, h, labelled, loaded, note, pageHeading } from "./dom.js";
import { canEdit, edit, readOnlyNote } from "./editing.js";
import { counted, hasWords } from "./format.js";
import { itemList } from "./lists.js";
import { address } from "./place.js";
import { knownHealth } from "./pulse.js";
import { paged, searching } from "./search.js";

const MAX_NAME_LENGTH = 120;
/** An edit names this many of its topic's items, by which it finds the topic after a rebuild. */
const EDIT_ITEMS = 100;

export function topicChips(whose) {
  return paged("topics", 10, async (count, more) => {
    const found = await get("topics", { ...whose, k: 0 });
    const shown = found.slice(0, count).map(({ id, name }) => chip(name, address("topics", id)));
    return [chips(shown, "None yet."), more(found.length > count, found.length)];
  });
}

export function topics(id) {
  if (id) {
    const page = loaded(() => topic(id, () => page.reload()));
    return [page];
  }
  let all = [];
  const find = async (text, count, more) => {
    if (!all.length) all = await get("topics", { k: 3, hidden: true });
    const matches = hasWords(text);
    const found = all.filter((each) => matches(`${each.name} ${marksOf(each).join(" ")}`));
    if (!found.length)
      return empty(
        all.length
          ? `No topic has “${text.trim()}”.`
          : "Topics form once several viewers watch the same items.",
      );
    const shown = found.slice(0, count);
    const title = await titlesOf(shown.flatMap((each) => each.items));
    return [
      h(
        "div.columns.many",
        shown.map((each) => topicCard(each, title)),
      ),
      more(found.length > count, found.length),
    ];
  };
  const about =
    "Items that the same viewers watch, largest first. Search for “hidden” or “renamed” to find edits.";
  return [pageHeading("Topics", about), searching("Find a topic", 24, find, Infinity)];
}

const marksOf = (topic) => ["renamed", "hidden"].filter((mark) => topic[mark]);
const badges = (topic) => marksOf(topic).map((mark) => h("span.badge.amber", mark));

function topicCard(topic, title) {
  return h(
    "section.card.topic",
    h("h2", h("a", { href: address("topics", topic.id) }, topic.name)),
    h(
      "ul.note",
      topic.items.map((item) => h("li", title(item))),
    ),
    h("p.chips", h("span.badge", counted(topic.size, "item")), badges(topic)),
  );
}

async function findTopic(id, k) {
  const found = await get("topics", { id, k, hidden: true }).catch((error) => {
    if (error.status === 404) return [];
    throw error;
  });
  return found[0];
}

async function topic(id, reload) {
  await knownHealth();
  const found = await findTopic(id, EDIT_ITEMS);
  const all = h("p", h("a.link", { href: "#topics" }, "All topics"));
  if (!found)
    return [
      pageHeading(
        "This topic is gone",
        "Topics split and merge as viewing changes, and none has this id now.",
      ),
      all,
    ];
  const members = paged("shown", 50, async (count, more) => {
    const { items, size } = (await findTopic(id, count)) ?? found;
    return [await itemList({ items }, "It is empty."), more(size > count, size)];
  });
  const usage = card("In a filter", h("code", `topic = '${found.id}'`));
  return [
    h("div.heading", h("h1", found.name), h("p.chips", badges(found))),
    h(
      "div.columns.uneven",
      h("div.stack", editor(found, reload), usage, all),
      card(`${counted(found.size, "item")}, the most watched first`, members),
    ),
  ];
}

function editor(topic, reload) {
  if (!canEdit()) return card("Edit", readOnlyNote("rename or hide a topic"));
  const change = async (fields, holds, done) => {
    const event = { type: "edit_topic", topic: topic.id, items: topic.items, ...fields };
    const isApplied = async () => {
      const now = await findTopic(topic.id, 0);
      return !now || holds(now);
    };
    if (await edit(event, isApplied, done)) reload();
  };
  const input = h("input", {
    value: topic.name,
    maxlength: MAX_NAME_LENGTH,
    required: "",
    pattern: ".*\\S.*",
    "data-key": "name",
  });
  const onsubmit = (event) => {
    event.preventDefault();
    const name = input.value.trim().replace(/\s+/g, " ");
    // If an editor has given another topic that name, this one has an example after it.
    const hasName = (now) =>
      now.renamed &&
      (now.name === name ||
        now.name.startsWith(`${name}, like `) ||
        now.name.startsWith(`${name} (`));
    change({ name }, hasName, "The topic is renamed.");
  };
  const hidden = !topic.hidden;
  const toggle = () =>
    change(
      { hidden },
      (now) => Boolean(now.hidden) === hidden,
      hidden ? "The topic is hidden." : "The topic is shown again.",
    );
  const reset = () =>
    change({ name: "" }, (now) => !now.renamed, "The topic has its own name again.");
  return card(
    "Edit",
    h(
      "form.field",
      { onsubmit },
      labelled("Name", input),
      h("button.primary", { "data-key": "rename" }, "Rename"),
    ),
    h(
      "div.actions",
      button(hidden ? "Hide" : "Show again", toggle, { "data-key": "hide" }),
      topic.renamed && button("Use its own name", reset),
    ),
    note("A hidden topic gets no row on a page. Its items are still recommended."),
  );
}
