// Searches and long lists. What is typed, and how much is shown, stay in the address.

import { get } from "./api.js";
import { button, empty, h, loaded, note } from "./dom.js";
import { number } from "./format.js";
import { current, remember } from "./place.js";

const TYPING_MS = 150;
/** The API gives at most this many of anything. */
export const MAX_LISTED = 1000;

/**
 * Return an element with the first `step` of something, and a button for more.
 *
 * `build(count, more)` gives the content. It calls `more(hasMore, total)` for that button.
 */
export function paged(field, step, build, limit = MAX_LISTED - 1) {
  let count = Math.min(limit, Math.max(step, Math.floor(current().fields.get(field)) || 0));
  const show = (wanted) => {
    count = Math.min(limit, wanted);
    remember({ [field]: count > step && count });
    return element.reload();
  };
  const more = (hasMore, total) => {
    const said = `These are the first ${number(count)}${total ? ` of ${number(total)}` : ""}.`;
    const next =
      count < limit && button("Show more", () => show(count + step), { "data-key": field });
    return hasMore && h("div.more", note(said), next);
  };
  const element = loaded(() => build(count, more));
  element.restart = () => show(step);
  return element;
}

/** Return a search field, and the element with what `build(text, count, more)` finds. */
export function searching(label, step, build, limit) {
  const value = current().fields.get("q") ?? "";
  const input = h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    maxlength: 200,
    value,
  });
  const results = paged("shown", step, (count, more) => build(input.value, count, more), limit);
  let timer;
  input.addEventListener("input", () => {
    remember({ q: input.value });
    clearTimeout(timer);
    timer = setTimeout(() => input.isConnected && results.restart(), TYPING_MS);
  });
  return [h("div.field", { role: "search" }, input), results];
}

/** Return the titles that have some text, as `render` shows them. */
export async function foundTitles(q, count, more, render, fields = {}) {
  const items = await get("search", { q: q.trim(), k: count + 1, ...fields });
  if (!items.length)
    return empty(q.trim() ? `No title has “${q.trim()}”.` : "There are no items yet.");
  return [await render(items.slice(0, count)), more(items.length > count)];
}
