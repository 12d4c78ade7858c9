// The parts of Rules that find a title, and that list those which are blocked.

import { get } from "./api.js";
import { h, note } from "./dom.js";
import { blockButton, readOnlyNote, unblockButton } from "./editing.js";
import { dateTime, hasWords } from "./format.js";
import { itemList } from "./lists.js";
import { foundTitles } from "./search.js";

function blockedRow({ item, title, ts }, onChange, otherButton) {
  const name = title || item;
  const actions = h("div.actions", otherButton?.(item, name), unblockButton(item, name, onChange));
  return h("li.row", h("div.what", h("p", name), note(`Blocked on ${dateTime(ts)}`)), actions);
}

/** Return the first `count` takedowns. `onChange` is called once one has been lifted. */
export async function blockedList(count, more, onChange) {
  const blocked = await get("blocked");
  const rows = blocked.slice(0, count).map((each) => blockedRow(each, onChange));
  return [
    rows.length ? h("ul", rows) : note("No title is blocked."),
    more(blocked.length > count),
    readOnlyNote("block and unblock titles"),
  ];
}

/** Return the titles that have some text, with an editor's buttons, and the blocked ones too. */
export async function titlesToEdit(q, count, more, { whyButton, pinButton, onChange }) {
  if (!q.trim()) return note("Find any title to ask about it, to pin it or to block it.");
  const actions = (item, title) => [
    whyButton(item, title),
    pinButton(item, title),
    blockButton(item, title, onChange),
  ];
  const render = (items) => itemList({ items }, "", { actions });
  const found = await foundTitles(q, count, more, render, { unavailable: true });
  const matches = hasWords(q);
  const blocked = (await get("blocked")).filter(({ item, title }) => matches(title || item));
  if (!blocked.length) return found;
  const rows = blocked.slice(0, count).map((each) => blockedRow(each, onChange, whyButton));
  const hasOthers = Array.isArray(found);
  return [h("ul", rows), hasOthers && found];
}
