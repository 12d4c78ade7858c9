// The watch page of "Try it": a title, what the viewer thinks of it, and what is up next.

import { entriesOf, isKnownItem, post, titlesOf } from "./api.js";
import { button, empty, fill, h, loaded, note, pageHeading } from "./dom.js";
import { poster, ROW_LENGTH, tileMaker } from "./shelves.js";
import { opinionOf, toggleDislike, toggleLike, viewer, viewerRequest, watch } from "./viewer.js";
import { erasing, viewerBar } from "./viewer_bar.js";

export function watchPage(item, signal) {
  const back = h("p", h("a.link", { href: "#try" }, "← Home"));
  const page = loaded(async () => {
    if (viewer().isErasing) return [pageHeading("Try it"), erasing()];
    if (!item || !(await isKnownItem(item)))
      return pageHeading("This title is not available", "It is unknown, removed or blocked.");
    const title = (await titlesOf([item]))(item);
    const entry = (await entriesOf([item])).get(item);
    const next = await post("recommendations", { ...viewerRequest(), item, k: ROW_LENGTH });
    const tiles = await tileMaker(next.items);
    const player = h(
      "div.stack.player",
      poster(item, title, entry, "h1"),
      h("div.heading", note(entry?.tags.join(" · ")), opinions(item)),
      entry?.description && h("p", entry.description),
    );
    const upNext = h(
      "section.stack",
      h("h2", "Up next"),
      next.items.length ? tiles(next) : empty("There is nothing more."),
    );
    return h("div.watching", player, upNext);
  });
  return [back, viewerBar(page.reload, signal), page];
}

/** Return the buttons under the player, which show a click at once and then what came of it. */
function opinions(item) {
  const element = h("div.actions");
  const acting = (act) => async () => {
    const sending = act(item);
    draw();
    await sending;
    draw();
  };
  function draw() {
    const opinion = opinionOf(item);
    fill(
      element,
      opinion
        ? opinion !== "dislike" && h("span.badge", "watched")
        : button("Watch", acting(watch), { kind: "primary" }),
      button("Like", acting(toggleLike), { "aria-pressed": String(opinion === "like") }),
      button("Not for me", acting(toggleDislike), {
        "aria-pressed": String(opinion === "dislike"),
      }),
    );
  }
  draw();
  return element;
}
