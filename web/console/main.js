// Shows the page that the address names, such as #items?id=v9.

import { items, topics, users } from "./browse.js";
import { live } from "./live.js";
import { beat } from "./pulse.js";
import { tryIt } from "./try.js";

const PAGES = { live, try: tryIt, users, items, topics };
const main = document.querySelector("main");
let leaving;

function show() {
  const [asked, query] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(PAGES, asked) ? asked : "live";
  leaving?.abort();
  leaving = new AbortController();
  main.replaceChildren(...PAGES[name](new URLSearchParams(query).get("id") ?? "", leaving.signal));
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${name}` ? "page" : null;
    if (link.ariaCurrent) document.title = `${link.textContent} · ripplerec`;
  }
}

addEventListener("hashchange", () => {
  show();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});
show();
beat();
