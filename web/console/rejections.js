// The messages that a worker has set aside, and the events that the API has refused.

import { get } from "./api.js";
import { card, details, empty, h, note, pageHeading, withCode } from "./dom.js";
import { counted, dateTime } from "./format.js";
import { knownHealth } from "./pulse.js";
import { MAX_LISTED, paged } from "./search.js";

const LATEST = 3;
const STEP = 50;
const MAX_SHOWN = 100_000;
const SHOWN_CHARACTERS = 160;
const READ_ONLY = "This server only reads Redis. Start it with --kafka to see the messages.";

export async function latestRejections() {
  const { rejected } = await get("status");
  const { refused, takes_events } = await get("health");
  if (!rejected && !refused) return empty("Every message has been a valid event.");
  const messages = takes_events && rejected ? await get("rejections", { k: LATEST }) : [];
  return [
    messages.length > 0 && h("ul", messages.map(rejectionRow)),
    !takes_events && note(`The worker has rejected ${counted(rejected, "message")}. ${READ_ONLY}`),
    refused > 0 &&
      note(`The API has refused ${counted(refused, "event")}, which never reached Kafka.`),
    takes_events && h("p", h("a.link", { href: "#rejections" }, "All rejections")),
  ];
}

export function rejections() {
  const setAside = paged("shown", STEP, setAsideList, MAX_SHOWN);
  const refused = paged("refused", STEP, async (count, more) => {
    const found = await get("refusals", { k: count + 1 });
    if (!found.length)
      return empty("This process of the server has refused none since it started.");
    return [
      h(
        "ul",
        found.slice(0, count).map(({ ts, reason }) => row(reason, dateTime(ts))),
      ),
      more(found.length > count),
    ];
  });
  return [
    pageHeading("Rejections", "What was no valid event, newest first."),
    h(
      "div.columns.top",
      card("Set aside by the worker", setAside),
      card("Refused by the API", refused),
    ),
  ];
}

async function setAsideList(count, more) {
  if (!(await knownHealth()).takes_events) return empty(READ_ONLY);
  const found = [];
  for (let skip = 0; skip <= count && found.length === skip; skip += MAX_LISTED) {
    found.push(...(await get("rejections", { skip, k: Math.min(MAX_LISTED, count + 1 - skip) })));
  }
  if (!found.length) return empty("Kafka holds no rejected message.");
  return [h("ul", found.slice(0, count).map(rejectionRow)), more(found.length > count)];
}

const row = (reason, when, ...rest) =>
  h("li.row", h("div.what", h("p", withCode(reason)), rest, note(when)));

function rejectionRow({ ts, reason, value, is_cut, topic, partition, offset }) {
  const text = value ?? "(no value)";
  const whole = is_cut ? `${text}… (cut here: ripplerec rejected --json has the rest)` : text;
  const start = h("code", `${text.slice(0, SHOWN_CHARACTERS)}…`);
  const message = text.length > SHOWN_CHARACTERS ? details(start, whole) : h("code", text);
  return row(
    reason,
    `${dateTime(ts)} · ${topic}, partition ${partition}, offset ${offset}`,
    message,
  );
}
