// What Rules shows of a preview: the viewer's list, and why a title is not in it.

import { entriesOf, get, post, titlesOf } from "./api.js";
import { h, withCode } from "./dom.js";
import { blockButton } from "./editing.js";
import { attributesOf } from "./items.js";
import { itemList } from "./lists.js";

/** Return a list, in which a mark says how each item stands to the viewer's list without rules. */
export async function previewList(
  result,
  { user, recent },
  pinned,
  { whyButton, pinButton, onChange },
) {
  const isNew = user && !recent.length && !(await get("history", { user, k: 1 })).length;
  const plain = await post("recommendations", { user, recent });
  const entries = await entriesOf(result.items);
  const mark = (item) => {
    if (pinned.includes(item)) return h("span.badge.violet", "pinned");
    if (result.explored?.includes(item)) return h("span.badge.amber", "new title");
    const before = plain.items.indexOf(item);
    if (before < 0) return h("span.badge", "moved in");
    return before !== result.items.indexOf(item) && h("span.badge.unsure", `was ${before + 1}`);
  };
  const about = (item) => {
    const attributes = attributesOf(entries.get(item)).map((pair) => pair.join(":\u00a0"));
    return [entries.get(item)?.tags.join(", "), ...attributes].filter(Boolean).join(" · ");
  };
  const actions = (item, title) => [
    !pinned.includes(item) && pinButton(item, title),
    blockButton(item, title, onChange),
  ];
  const unshown = pinned.filter((item) => !result.items.includes(item));
  const title = await titlesOf(unshown);
  const pinWarning = (item) => {
    const text = `“${title(item)}” is pinned, but cannot be shown.`;
    return h("div.warning.heading", text, whyButton(item, title(item)));
  };
  return [
    unshown.map(pinWarning),
    isNew && h("p.warning", `“${user}” has watched nothing, so this is a new viewer's list.`),
    result.warnings.map((warning) => h("p.warning", withCode(warning))),
    await itemList(result, "No title passes these rules.", { about, mark, actions }),
  ];
}

/** Return the answer about an item. The list itself decides, since `explore` can move its items. */
export async function placementOf(item, { placement, result }) {
  const blocked = (await get("blocked")).find((each) => each.item === item);
  const title = blocked?.title || (await titlesOf([item]))(item);
  const position = result.items.indexOf(item);
  const isListed = position >= 0;
  const hasMoved = isListed && position !== placement.position;
  const reasons = hasMoved ? [`It is at place ${position + 1}.`] : placement.reasons;
  return h(
    isListed ? "div.verdict.good" : "div.verdict.wary",
    h("p", `“${title}” is ${isListed ? "" : "not "}in the list.`),
    h(
      "ul",
      reasons.map((reason) => h("li", withCode(reason))),
    ),
  );
}
