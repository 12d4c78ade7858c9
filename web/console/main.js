// Shows the page that the address names, such as #items?id=v9.

import { closeToast, fill } from "./dom.js";
import { experiments } from "./experiments.js";
import { items } from "./items.js";
import { live } from "./live.js";
import { current, restorePlace } from "./place.js";
import { beat } from "./pulse.js";
import { rejections } from "./rejections.js";
import { rules } from "./rules.js";
import { topics } from "./topics.js";
import { tryIt } from "./try.js";
import { users } from "./users.js";
import { watchPage } from "./watch.js";

/** A page is a function of its `id`, and of a signal that is aborted when it is left. */
const PAGES = {
  live,
  rejections,
  try: tryIt,
  watch: watchPage,
  rules,
  experiments,
  topics,
  items,
  users,
};
/** These pages have no link in the header, and belong to the one that is given. */
const PARENTS = { rejections: "live", watch: "try" };
const main = document.querySelector("main");
let leaving;

function show() {
  const { page, fields } = current();
  const name = Object.hasOwn(PAGES, page) ? page : "live";
  leaving?.abort();
  leaving = new AbortController();
  fill(main, PAGES[name](fields.get("id") ?? "", leaving.signal));
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${PARENTS[name] ?? name}` ? "page" : null;
    if (link.ariaCurrent) document.title = `${link.textContent} · ripplerec`;
  }
  restorePlace(main, leaving.signal);
}

addEventListener("hashchange", () => {
  closeToast();
  show();
  main.focus({ preventScroll: true });
});
document.querySelector("#skip").addEventListener("click", () => main.focus());
show();
beat();
