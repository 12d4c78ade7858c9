// A plot of lines over time. Its labels are HTML, so they keep their size at any width.

import { h } from "./dom.js";

const SIZE = 1000;

function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** Return evenly spaced round values that cover a range, at least `leastStep` apart. */
export function roundTicks(low, high, leastStep) {
  const rough = Math.max((high - low) / 5, leastStep);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.floor(low / step);
  const last = Math.max(first + 1, Math.ceil(high / step));
  return Array.from({ length: last - first + 1 }, (_, place) => (first + place) * step);
}

/**
 * Return a plot.
 *
 * `lines` each have a `tone` and `runs`, between which the line is broken. A point of a run has `x`
 * and `y`, and for a band also `low` and `high`. `gaps` are ranges of x to shade. `ticks` are the
 * values of y to label, from the bottom to the top, and `ends` the labels of the two ends of x.
 */
export function plot({ label, range: [start, stop], ticks, format, ends, lines, gaps = [] }) {
  const clamped = (share) => Math.round(SIZE * Math.min(1, Math.max(0, share)));
  const x = (value) => clamped((value - start) / (stop - start || 1));
  const y = (value) => SIZE - clamped((value - ticks[0]) / (ticks.at(-1) - ticks[0]));
  const path = (run, field) => run.map((point) => `${x(point.x)},${y(point[field])}`).join(" ");
  const picture = svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" });
  for (const [from, to] of gaps) {
    picture.append(svg("rect", { class: "gap", x: x(from), width: x(to) - x(from), height: SIZE }));
  }
  for (const tick of ticks) {
    picture.append(
      svg("line", { class: tick ? "grid" : "grid zero", x2: SIZE, y1: y(tick), y2: y(tick) }),
    );
  }
  for (const { tone, runs } of lines) {
    for (const run of runs.filter((each) => each.length)) {
      if ("low" in run[0]) {
        const outline = `${path(run, "high")} ${path(run.toReversed(), "low")}`;
        picture.append(svg("polygon", { class: `band ${tone}`, points: outline }));
      }
      // The first point is repeated, so that a run of one is a dot.
      picture.append(
        svg("polyline", { class: `line ${tone}`, points: path([run[0], ...run], "y") }),
      );
    }
  }
  const axis = h(
    "div.ticks",
    ticks.toReversed().map((tick) => h("span", format(tick))),
  );
  const times = h(
    "div.ends",
    ends.map((text) => h("span", text)),
  );
  return h("div.plot", { role: "img", "aria-label": label }, axis, picture, times);
}

export const legend = (entries) =>
  h(
    "ul.legend",
    entries.map(([tone, ...text]) => h(`li.${tone}`, text)),
  );
