// The page of charts.

import { get } from "./api.js";
import { card, empty, failure, h, loaded, number } from "./dom.js";
import { itemList } from "./lists.js";
import { pulse, SECONDS } from "./pulse.js";

const COUNTS = { users: "Users", items: "Items", watches: "Watches", pending: "Deferred work", rejected: "Rejected" };
const CHARTS = [
  ["rate", "Events applied", "/s"],
  ["lag", "Lag in Kafka", " messages"],
  ["freshness", "From event to list", " ms"],
];

export function live(_, signal) {
  const [problem, tiles, charts] = [h("div"), h("div.tiles"), h("div.columns")];
  const trend = loaded(async () => itemList(await get("recommendations", { k: 8 }), "Nothing has been watched yet."));
  const refused = loaded(rejections);
  let [beats, rejected, shownError] = [0, pulse.status?.rejected, undefined];

  function draw() {
    const { status, error } = pulse;
    if (error?.message !== shownError) problem.replaceChildren(error ? failure(error) : "");
    [problem.hidden, shownError] = [!error, error?.message];
    tiles.replaceChildren(...Object.entries(COUNTS).map(([name, label]) => tile(label, status?.[name])));
    charts.replaceChildren(...CHARTS.map(chart));
    if (error) return;
    if (++beats % 3 === 0 && !trend.matches(":focus-within, :hover")) trend.reload();
    if (status && status.rejected !== rejected && beats % 3 === 1) {
      rejected = status.rejected;
      refused.reload();
    }
  }

  pulse.addEventListener("beat", draw, { signal });
  draw();
  const below = h("div.columns", card("Trending now", trend), card("Recent rejections", refused));
  return [h("h1", "Live"), problem, tiles, charts, below];
}

function tile(label, value) {
  return h("div.card", h("p.note", label), h("p.figure", value === undefined ? "–" : number(value)));
}

function chart([name, label, unit]) {
  const points = pulse.samples
    .map((sample, place) => [SECONDS - (pulse.samples.length - 1 - place), sample[name]])
    .filter(([, value]) => value !== null);
  const peak = Math.max(0, ...points.map(([, value]) => value));
  const line = points.map(([x, value]) => `${x},${100 - (90 * value) / (peak || 1)}`).join(" ");
  const picture = svg("svg", { viewBox: `0 0 ${SECONDS} 100`, preserveAspectRatio: "none", "aria-hidden": true });
  if (points.length) {
    const area = `${points[0][0]},100 ${line} ${points.at(-1)[0]},100`;
    picture.append(svg("polygon", { class: "area", points: area }), svg("polyline", { class: "line", points: line }));
  }
  return h(
    `figure.card.chart.${name}`,
    h("figcaption.note", label),
    h("p.figure", points.length ? [number(points.at(-1)[1]), h("span.note", unit)] : "–"),
    picture,
    h("p.heading.note", h("span", "the last minute"), h("span", `peak ${number(peak)}${unit}`)),
  );
}

function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

async function rejections() {
  const { rejected, takes_events } = await get("status");
  if (!rejected) return empty("Every message has been a valid event.");
  if (!takes_events) return empty("Start the server with --kafka to see the reasons.");
  const rows = (await get("rejections", { k: 5 })).map(({ reason, value, partition, offset }) => {
    const where = h("p.note", `partition ${partition}, offset ${offset}`);
    return h("li.row", h("div.what", h("p", reason), h("code", (value ?? "").slice(0, 160)), where));
  });
  return rows.length ? h("ul", rows) : empty("Kafka holds none of the rejected messages.");
}
