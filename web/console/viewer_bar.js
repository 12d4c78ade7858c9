// The bar above both pages of "Try it", with the viewer's id, their scenario and their erasure.

import { get } from "./api.js";
import { button, confirmed, fill, h, labelled, loaded, select } from "./dom.js";
import { address } from "./place.js";
import { changeViewer, erase, viewer, viewerEvents } from "./viewer.js";

const ERASING = "Erasing this viewer. This is confirmed here once the worker has done it.";

/** Return the bar that says who is watching, and what became of their last view. */
export function viewerBar(reload, signal) {
  const progress = h("p.note", { role: "status" }, viewerEvents.progress);
  const controls = loaded(async () => {
    const scenarios = Object.keys(await get("scenarios"));
    if (viewer().scenario && !scenarios.includes(viewer().scenario)) choose("");
    const { id, scenario, isErasing } = viewer();
    const options = [["", "None"], ...scenarios.map((name) => [name, name])];
    return h(
      "div.heading",
      h("p", "You are ", h("a.link", { href: address("users", id) }, id)),
      h(
        "div.actions",
        scenarios.length > 0 && labelled("Scenario", select(options, scenario, choose, "scenario")),
        !isErasing && button("Erase this viewer", askToErase),
      ),
    );
  });
  function choose(scenario) {
    changeViewer({ scenario });
    reload();
  }
  const redraw = () => {
    controls.reload();
    reload();
  };
  viewerEvents.addEventListener("progress", () => fill(progress, viewerEvents.progress), {
    signal,
  });
  viewerEvents.addEventListener("erasure", redraw, { signal });
  viewerEvents.addEventListener("unsent", reload, { signal });
  if (viewer().isErasing) erase();
  return h("section.card.viewer", { "aria-label": "The viewer" }, controls, progress);
}

async function askToErase() {
  const consequence =
    "Their views, likes and impressions are deleted, and you go on as a new viewer.";
  if (await confirmed(`Erase ${viewer().id}?`, consequence, "Erase")) erase();
}

export const erasing = () => h("p.empty", { role: "status" }, ERASING);
