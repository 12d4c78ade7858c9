// Rows of videos as a site shows them. A row that comes into view sends its impression.

import { entriesOf, titlesOf } from "./api.js";
import { h, note } from "./dom.js";
import { address } from "./place.js";
import { sendImpression, watch } from "./viewer.js";

export const ROW_LENGTH = 6;
/** A row counts as shown once this share of it is in view. */
const SEEN_SHARE = 0.3;
/** Posters have the hues from green round to red, since dark yellow looks muddy. */
const FIRST_HUE = 160;
const HUES = 220;
const impressions = new WeakMap();
const observer = new IntersectionObserver(
  (changes) => {
    for (const { target, intersectionRatio } of changes) {
      if (intersectionRatio >= SEEN_SHARE) noteShown(target);
    }
  },
  { threshold: SEEN_SHARE },
);

function noteShown(list) {
  if (impressions.has(list)) sendImpression(impressions.get(list));
  impressions.delete(list);
  observer.unobserve(list);
}

function hash(text) {
  let value = 0x811c9dc5;
  for (const character of text) value = Math.imul(value ^ character.codePointAt(0), 0x01000193);
  return value >>> 8;
}

/** The catalogue has no pictures, so a poster is a title on a colour that its first tag decides. */
export function poster(item, title, entry, tag = "span") {
  const element = h(`${tag}.poster`, h("span", title));
  element.style.setProperty(
    "--hue",
    FIRST_HUE + (hash(entry?.tags[0] ?? item) % HUES) + (hash(item) % 30),
  );
  element.style.setProperty("--spot", `${hash(title) % 100}%`);
  return element;
}

/** Return a function that makes a list of tiles, for any result with some of these items. */
export async function tileMaker(items) {
  const [title, entries] = await Promise.all([titlesOf(items), entriesOf(items)]);
  return (result, { about, isImpression = true } = {}) => {
    const tile = (item) => {
      const entry = entries.get(item);
      const onclick = () => {
        noteShown(list);
        watch(item, result.list_id);
      };
      const link = h(
        "a.tile",
        { href: address("watch", item), onclick },
        poster(item, title(item), entry),
      );
      return h("li", link, note(about ? about(item) : entry?.tags.slice(0, 3).join(" · ")));
    };
    const list = h("ul.shelf", result.items.map(tile));
    if (isImpression && result.items.length) {
      impressions.set(list, result);
      observer.observe(list);
    }
    return list;
  };
}
