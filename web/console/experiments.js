// The page of experiments: each variant's lift over time, and whether it is decided.

import { get } from "./api.js";
import { card, h, loaded, note, pageHeading, table, withCode } from "./dom.js";
import { clockTime, dateTime, number, percent, signed } from "./format.js";
import { plot, roundTicks } from "./plot.js";
import { pulse } from "./pulse.js";

const BEATS_PER_RELOAD = 3;
/** The first intervals are far wider than the last, so the scale is this many times the last. */
const SCALE_OF_LAST_INTERVAL = 2;
const VERDICTS = { control: "", better: "good", worse: "bad", undecided: "wary" };
const EXAMPLE = `[scenario.home.variants.control]

[scenario.home.variants.varied]
at_most = {channel = 2}`;

export function experiments(_, signal) {
  const list = loaded(async () => {
    const found = await get("experiments", { history: true });
    return found.length ? found.map(experiment) : none();
  });
  let beats = 0;
  const isSelecting = () => !getSelection().isCollapsed;
  pulse.addEventListener(
    "beat",
    () => ++beats % BEATS_PER_RELOAD || isSelecting() || list.reload(),
    { signal },
  );
  const about =
    "The lift is how much more often a variant's lists are watched from than the control's.";
  return [pageHeading("Experiments", about), list];
}

function none() {
  const how =
    "Give a scenario variants in ripplerec.toml, and send each list's list_id with its impressions and watches.";
  return card("No experiment yet", h("p", how), h("pre", EXAMPLE));
}

function experiment({ scenario, running, winner, summary, variants, warnings }) {
  const [control, ...others] = variants;
  const columns = [
    "Variant",
    "Share",
    "Viewers",
    "Impressions",
    "Watch rate",
    "Lift",
    "95% interval",
  ];
  return h(
    "section.card.experiment",
    h(
      "div.heading",
      h("h2", scenario),
      h(running ? "span.badge" : "span.badge.unsure", running ? "running" : "ended"),
    ),
    h(winner ? "p.verdict.good" : "p.verdict.wary", withCode(summary)),
    warnings.map((warning) => h("p.warning", withCode(warning))),
    h(
      "div.columns",
      others.map((variant) => liftOverTime(variant, control)),
    ),
    table(`The variants of ${scenario}`, columns, variants.map(row)),
  );
}

function interval({ lift_low: low, lift_high: high }) {
  if (low === null) return "–";
  return high === null ? `${signed(low)} or more` : `${signed(low)} to ${signed(high)}`;
}

function row(variant) {
  const { name, verdict, share, viewers, impressions, watch_rate: rate, lift } = variant;
  const mark = h(`span.badge.${VERDICTS[verdict] || "unsure"}`, verdict);
  const figures = [
    percent(share, 0),
    number(viewers),
    number(impressions),
    rate === null ? "–" : percent(rate),
  ];
  return [[name, " ", mark], ...figures, lift === null ? "–" : signed(lift), interval(variant)];
}

function liftOverTime({ name, history }, control) {
  const caption = h("figcaption", `The lift of ${name} over ${control.name}`);
  if (!history.length)
    return h(
      "figure.chart",
      caption,
      h("p.empty", "The plot starts once each variant has enough viewers."),
    );
  const run = history.map(({ ts, lift, low, high }) => ({
    x: ts,
    y: lift,
    low,
    high: high ?? Infinity,
  }));
  const last = run.at(-1);
  const reach = SCALE_OF_LAST_INTERVAL * (last.y - last.low);
  const lifts = run.map(({ y }) => y);
  // There is room on both sides of zero, so that it shows when the band leaves it.
  const low = Math.max(-1, Math.min(-reach / 4, last.y - reach, ...lifts));
  const high = Math.max(reach / 4, last.y + reach, ...lifts);
  const ticks = roundTicks(low, high, 0.01);
  const range = [run[0].x, last.x];
  const picture = plot({
    label: `From ${signed(run[0].y)} to ${signed(last.y)}`,
    range,
    ticks,
    format: (tick) => (tick ? signed(tick, 0) : "0"),
    ends: range.map(Date.now() / 1000 - range[0] < 12 * 3600 ? clockTime : dateTime),
    lines: [{ tone: "violet", runs: [run] }],
  });
  return h(
    "figure.chart",
    caption,
    picture,
    note("The band is the 95% interval. It is decided when the band leaves zero."),
  );
}
