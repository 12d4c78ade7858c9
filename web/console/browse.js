// The pages of users, items and topics. Each shows one when it is given an id.

import { get, titlesOf } from "./api.js";
import { address, card, chip, chips, empty, h, loaded, number, searching } from "./dom.js";
import { badge, itemList, reasonsFor } from "./lists.js";

const SHOWN_TOPICS = 60;

export function users(id) {
  const input = h("input", { placeholder: "A user's id", "aria-label": "A user's id", required: "", value: id });
  const onsubmit = (event) => {
    event.preventDefault();
    location.hash = address("users", input.value);
  };
  const form = h("form.field", { onsubmit }, input, h("button.primary", "Show"));
  return [h("h1", id ? `User ${id}` : "Users"), form, id ? user(id) : card("The best connected", loaded(hubs))];
}

async function hubs() {
  const ids = Object.keys((await get("rank", { k: 24 })).users);
  return chips(ids.map((id) => chip(id, address("users", id))), "No user is ranked yet.");
}

function user(id) {
  const history = loaded(async () => {
    return itemList({ items: await get("history", { user: id }) }, "This user has watched nothing.");
  });
  const list = loaded(async () => {
    const result = await get("recommendations", { user: id });
    const reasons = await reasonsFor(id, result.items);
    const heading = h("div.heading", h("h2", "Recommended"), badge(result.source));
    return [heading, await itemList(result, "There is nothing to recommend.", { reasons })];
  });
  const about = h("div.stack", card("Last watched", history), card("Topics", topicChips({ user: id })));
  return h("div.columns.uneven", about, h("section.card", list));
}

export function items(id) {
  if (!id) return [h("h1", "Items"), h("section.card", titleSearch(20))];
  const heading = loaded(async () => h("div", h("h1", (await titlesOf([id]))(id)), h("code", id)));
  const tags = (route, otherwise) =>
    loaded(async () => chips((await get(route, { item: id })).map((tag) => chip(tag)), otherwise));
  const related = loaded(async () => {
    const result = await get("similar", { item: id });
    const note = result.source === "trending" && h("p.note", "Nothing is related yet, so this is the trend.");
    return [note, await itemList(result, "There are no other items.")];
  });
  const about = h(
    "div.stack",
    card("Tags", tags("item-tags", "It has none.")),
    card("Suggested tags", tags("tags", "There are none to suggest.")),
    card("Topics", topicChips({ item: id })),
  );
  return [heading, h("div.columns.uneven", about, card("Related items", related))];
}

export function titleSearch(k, action) {
  return searching("Find a title", async (q) => {
    const otherwise = q ? `No title has “${q}”.` : "There are no items yet.";
    return itemList({ items: await get("search", { q, k }) }, otherwise, { action });
  });
}

function topicChips(whose) {
  return loaded(async () => {
    const found = (await get("topics", { ...whose, k: 0 })).slice(0, 10);
    return chips(found.map(({ id, name }) => chip(name, address("topics", id))), "None yet.");
  });
}

export function topics(id) {
  if (id) return [loaded(() => topic(id))];
  let all;
  const search = searching("Find a topic", async (text) => {
    if (!all?.length) all = await get("topics", { k: 3 });
    const found = all.filter(({ name }) => name.toLowerCase().includes(text.trim().toLowerCase()));
    if (!found.length) return empty(all.length ? `No topic has “${text}”.` : "Topics form once items are watched together.");
    const shown = found.slice(0, SHOWN_TOPICS);
    const title = await titlesOf(shown.flatMap((one) => one.items));
    const more = found.length > shown.length && h("p.note", `The largest ${shown.length} of ${number(found.length)}.`);
    return [h("div.columns.many", shown.map((one) => topicCard(one, title))), more];
  });
  return [h("h1", "Topics"), ...search];
}

function topicCard({ id, name, items, size }, title) {
  const heading = h("h2", h("a", { href: address("topics", id) }, name));
  const examples = h("ul.note", items.map((item) => h("li", title(item))));
  return h("section.card", h("div.heading", heading, h("span.badge", `${size} items`)), examples);
}

async function topic(id) {
  const [found] = await get("topics", { id, k: 300 });
  return [h("h1", found.name), card(`${found.size} items, the most watched first`, await itemList(found, "It is empty."))];
}
