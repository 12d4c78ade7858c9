// The page of users, which shows one when it is given an id.

import { get, isKnownUser } from "./api.js";
import { card, chip, chips, h, loaded, note, pageHeading } from "./dom.js";
import { badge, itemList, reasonsFor } from "./lists.js";
import { address } from "./place.js";
import { paged } from "./search.js";
import { topicChips } from "./topics.js";

export function users(id) {
  const input = h("input", {
    placeholder: "A user's id",
    "aria-label": "A user's id",
    required: "",
    value: id,
  });
  const body = loaded(id ? () => user(id) : bestConnected);
  const onsubmit = (event) => {
    event.preventDefault();
    if (input.value === id) body.reload();
    else location.hash = address("users", input.value);
  };
  const form = h("form.field", { onsubmit }, input, h("button.primary", "Show"));
  return [pageHeading(id ? `User ${id}` : "Users"), form, body];
}

async function bestConnected() {
  const ids = Object.keys((await get("rank", { k: 24 })).users);
  return card(
    "The best connected",
    chips(
      ids.map((id) => chip(id, address("users", id))),
      "No user is ranked yet.",
    ),
  );
}

/** Say that nothing has an id, and offer the one without outer spaces if `exists` finds that. */
export async function unknownId(id, what, page, exists) {
  const trimmed = id.trim();
  const offer = trimmed && trimmed !== id && (await exists(trimmed));
  return h(
    "section.card",
    h("h2", `No ${what} has the id “${id}”`),
    offer
      ? h(
          "p",
          "It has spaces around it. Did you mean ",
          h("a.link", { href: address(page, trimmed) }, trimmed),
          "?",
        )
      : note(`No event has named it, or it has been ${what === "user" ? "erased" : "removed"}.`),
  );
}

async function user(id) {
  if (!(await isKnownUser(id))) return unknownId(id, "user", "users", isKnownUser);
  const history = paged("watched", 10, async (count, more) => {
    const items = await get("history", { user: id, k: count + 1 });
    return [
      await itemList({ items: items.slice(0, count) }, "This user has watched nothing."),
      more(items.length > count),
    ];
  });
  const result = await get("recommendations", { user: id });
  const about = await reasonsFor({ user: id }, result.items);
  const list = h(
    "section.card",
    h("div.heading", h("h2", "Recommended"), badge(result.source)),
    await itemList(result, "There is nothing to recommend.", { about }),
    h("p", h("a.link", { href: address("rules", id) }, "Try rules on this user")),
  );
  return h(
    "div.columns.uneven",
    h("div.stack", card("Last watched", history), card("Topics", topicChips({ user: id }))),
    list,
  );
}
