// Where the reader is: the page and its fields in the address, and the scrolling in the history.

import { keyOf, withKey } from "./dom.js";

const PATIENCE_MS = 3000;

export const address = (page, id, fields = {}) =>
  `#${page}?${new URLSearchParams({ id, ...fields })}`;

export function current() {
  const [page, ...query] = location.hash.slice(1).split("?");
  return { page, fields: new URLSearchParams(query.join("?")) };
}

/** Put some fields in the address, so that Back and a reload find them. An empty one is left out. */
export function remember(changes) {
  const { page, fields } = current();
  for (const [name, value] of Object.entries(changes)) {
    if (value) fields.set(name, value);
    else fields.delete(name);
  }
  history.replaceState(history.state, "", `#${page}${fields.size ? `?${fields}` : ""}`);
}

history.scrollRestoration = "manual";
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[href]");
  if (link) history.replaceState({ top: scrollY, key: keyOf(link) }, "");
});

/** Start at the top of a new page, or return to the link by which a page was left. */
export async function restorePlace(main, signal) {
  const place = history.state;
  scrollTo(0, 0);
  if (!place) return;
  const deadline = performance.now() + PATIENCE_MS;
  do {
    await new Promise(requestAnimationFrame);
  } while (main.querySelector("[aria-busy]") && performance.now() < deadline);
  if (signal.aborted) return;
  scrollTo(0, place.top);
  withKey(main, place.key)?.focus({ preventScroll: true });
}
