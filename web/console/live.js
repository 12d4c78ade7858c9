// The page that shows the pipeline at work.

import { get } from "./api.js";
import { card, empty, fill, h, loaded, note, pageHeading, table } from "./dom.js";
import { counted, dateTime, duration, number, percent } from "./format.js";
import { itemList } from "./lists.js";
import { legend, plot, roundTicks } from "./plot.js";
import { now, pulse, SECONDS } from "./pulse.js";
import { latestRejections } from "./rejections.js";

const COUNTS = {
  users: "Users",
  items: "Items",
  watches: "Watches",
  impressions: "Impressions",
  pending: "Deferred work",
};
const CHARTS = [
  { field: "rate", label: "Events applied a second", tone: "teal", format: number, leastStep: 1 },
  { field: "lag", label: "Messages waiting in Kafka", tone: "amber", format: number, leastStep: 1 },
  {
    field: "freshness",
    label: "From event to list",
    tone: "violet",
    format: duration,
    leastStep: 0.001,
  },
];
const STATES = { up: ["good", "up"], down: ["bad", "down"], unknown: ["unsure", "not known"] };
/** A line is broken where its samples are further apart, as they are in a tab that was asleep. */
const MAX_STEP_SECONDS = 4;
const BEATS_PER_RELOAD = 3;

export function live(_, signal) {
  const parts = h("ul.parts", { "aria-label": "The pipeline" });
  const figures = h("div.stack");
  const inputs = h("div.stack");
  const trend = loaded(async () =>
    itemList(await get("trending", { k: 8 }), "Nothing has been watched yet."),
  );
  const rejections = loaded(latestRejections);
  let beats = 0;
  let rejected = rejectedCount();

  function draw() {
    const status = pulse.health?.status;
    const states = Object.entries(pulse.parts);
    fill(
      parts,
      states.map(([name, state]) => h(`li.${STATES[state][0]}`, `${name} ${STATES[state][1]}`)),
    );
    fill(figures, tiles(status), hitRates(status), h("div.columns", CHARTS.map(chart)));
    fill(inputs, status ? inputCounts(status) : empty("There is no status to read them from."));
    if (!pulse.isLive || ++beats % BEATS_PER_RELOAD) return;
    if (!trend.matches(":hover")) trend.reload();
    if (rejected !== rejectedCount()) rejections.reload();
    rejected = rejectedCount();
  }

  pulse.addEventListener("beat", draw, { signal });
  draw();
  const intake = h("div.stack", card("Inputs", inputs), card("Latest rejections", rejections));
  return [
    h("div.heading", pageHeading("Live"), parts),
    figures,
    h("div.columns.uneven", card("Trending now", trend), intake),
  ];
}

const rejectedCount = () => `${pulse.health?.status?.rejected} ${pulse.health?.refused}`;

function tiles(status) {
  const tile = ([field, label]) =>
    h("div.card", note(label), h("p.figure", status?.ts ? number(status[field]) : "–"));
  const isOld = status?.ts > 0 && pulse.parts.Worker === "down";
  return [
    h("div.tiles", Object.entries(COUNTS).map(tile)),
    isOld && note(`These counts are from ${dateTime(status.ts)}.`),
  ];
}

/** Return the samples of one figure as runs, which an outage or a pause ends. */
function runsOf(field) {
  const runs = [[]];
  for (const { time, isOutage, [field]: value } of pulse.samples) {
    if (isOutage || time - runs.at(-1).at(-1)?.x > MAX_STEP_SECONDS) runs.push([]);
    if (!isOutage && value !== null) runs.at(-1).push({ x: time, y: value });
  }
  return runs;
}

function outages() {
  const ranges = [];
  pulse.samples.forEach(({ time, isOutage }, place) => {
    const before = pulse.samples[place - 1];
    if (isOutage && before?.isOutage) ranges.at(-1)[1] = time;
    else if (isOutage) ranges.push([before?.time ?? time, time]);
  });
  return ranges;
}

/** Return a figure's latest value as text, unless that is old. */
function latest(field, format) {
  const point = runsOf(field).at(-1).at(-1);
  return pulse.isLive && point && now() - point.x < MAX_STEP_SECONDS ? format(point.y) : "–";
}

function overTime(label, series, format, leastStep) {
  const lines = series.map(({ field, tone }) => ({ tone, runs: runsOf(field) }));
  const peak = Math.max(0, ...lines.flatMap(({ runs }) => runs.flat().map(({ y }) => y)));
  const ends = [`${duration(SECONDS)} ago`, "now"];
  const ticks = roundTicks(0, peak, leastStep);
  const range = [now() - SECONDS, now()];
  return plot({
    label: `${label}, at most ${format(peak)} lately`,
    range,
    ticks,
    format,
    ends,
    lines,
    gaps: outages(),
  });
}

function chart(series) {
  const { field, label, format, leastStep } = series;
  const figure = h("p.figure", latest(field, format));
  return h(
    `figure.card.chart.${field}`,
    h("figcaption.note", label),
    figure,
    overTime(label, [series], format, leastStep),
  );
}

function hitRates(status) {
  const series = [
    { field: "hits", tone: "teal", name: "Served lists" },
    { field: "trendingHits", tone: "dashed", name: "Trending" },
  ];
  const keys = legend(
    series.map(({ field, tone, name }) => [tone, `${name} `, h("strong", latest(field, percent))]),
  );
  const ranker =
    status?.serving === "learned" ? "The learned ranker serves." : "The formula serves.";
  const scored = status?.scored_watches
    ? `${number(status.scored_watches)} are scored. ${ranker}`
    : "None is scored yet.";
  return h(
    "section.card.chart.hits",
    h("div.heading", h("h2", "Hit rate"), keys),
    note(
      `The share of the latest watches that a list had among its first ten, just before. ${scored}`,
    ),
    overTime("Hit rate", series, (share) => percent(share, 0), 0.01),
  );
}

function inputCounts(status) {
  const outcomes = ["read", "applied", "skipped", "rejected"];
  const rows = Object.entries(status.inputs).map(([name, counts]) => [
    name,
    ...outcomes.map((each) => number(counts[each])),
  ]);
  const ignored = Object.entries(status.ignored_fields).map(([field, count]) => {
    return note(
      "The field ",
      h("code", field),
      ` could not be read in ${counted(count, "event")}, whose rest was applied.`,
    );
  });
  const applied = counted(status.events + status.held_events, "event");
  return [
    rows.length > 0 &&
      table(
        "The messages of each input",
        ["Input", "Read", "Applied", "Skipped", "Rejected"],
        rows,
      ),
    note(
      rows.length ? "In all, " : "No input is set up. In all, ",
      `the worker has applied ${applied} and rejected ${counted(status.rejected, "message")}.`,
    ),
    ignored,
  ];
}
