// The fields of one table of rules: a scenario's own, or a variant's.

import { titlesOf } from "./api.js";
import { button, fill, h, labelled, note } from "./dom.js";

/** Return a table's filters as one. */
export function filterOf({ where = "" }) {
  const filters = [where].flat().filter(Boolean);
  return filters.length > 1
    ? filters.map((filter) => `(${filter})`).join(" and ")
    : (filters[0] ?? "");
}

/** Pin an item at the first free position of a table, unless it is pinned already. */
export function addPin(table, item) {
  const pins = table.pin ?? {};
  let position = 0;
  while (position in pins) position++;
  if (!Object.values(pins).includes(item)) table.pin = { ...pins, [position]: item };
}

/** Return fields that write into `table`, and call `changed` each time. */
export function ruleForm(table, changed) {
  const set = (field, value) => {
    if (value === undefined) delete table[field];
    else table[field] = value;
    changed();
  };
  const where = h("textarea", {
    rows: 2,
    spellcheck: "false",
    placeholder: "tags = 'comedy' and age <= 12",
  });
  where.value = filterOf(table);
  where.addEventListener("input", () => set("where", where.value.trim() || undefined));
  const repeats = h("input", { type: "checkbox", checked: table.repeats === true && "" });
  repeats.addEventListener("change", () => set("repeats", repeats.checked || undefined));
  const explore = h("input", {
    type: "number",
    min: 0,
    max: 1,
    step: 0.05,
    placeholder: 0,
    value: table.explore,
  });
  explore.addEventListener("input", () =>
    set("explore", explore.value ? Number(explore.value) : undefined),
  );
  return {
    filter: labelled("Filter", where),
    rest: [
      pairs("Boosts", table.boost, (boost) => set("boost", boost), BOOST),
      pairs("Caps", table.at_most, (caps) => set("at_most", caps), CAP),
      pairs("Pins", table.pin, (pins) => set("pin", pins), PIN),
      h(
        "div.heading",
        h("label.inline", repeats, "Seen titles may come back"),
        h("label.inline", "Share for new titles", explore),
      ),
    ],
  };
}

/** Each kind of pair has the fields of a row, and the key and value that those give, if complete. */
const BOOST = {
  noun: "boost",
  blank: ["", 2],
  fields: ([filter, factor]) => [
    h("input", {
      value: filter,
      placeholder: "premium = true",
      "aria-label": "Filter of the boost",
      spellcheck: "false",
    }),
    "×",
    h("input", { value: factor, type: "number", min: 0, step: "any", "aria-label": "Factor" }),
  ],
  read: ([filter, factor]) =>
    filter.value.trim() && factor.value && [filter.value.trim(), Number(factor.value)],
};
const CAP = {
  noun: "cap",
  blank: ["", 2],
  fields: ([name, count]) => [
    h("input", { value: count, type: "number", min: 0, "aria-label": "At most" }),
    "per",
    h("input", {
      value: name,
      placeholder: "channel, tags or topic",
      "aria-label": "Attribute of the cap",
      spellcheck: "false",
    }),
  ],
  read: ([count, name]) =>
    name.value.trim() && count.value && [name.value.trim(), Number(count.value)],
};
const PIN = {
  noun: "pin",
  hint: "Find a title, or take one from the list, and press Pin.",
  fields: ([position, item]) => {
    const name = h("span.what", String(item));
    titlesOf([String(item)]).then(
      (title) => fill(name, title(String(item))),
      () => {},
    );
    const place = h("input", {
      value: Number(position) + 1,
      type: "number",
      min: 1,
      "aria-label": "Place of the pin",
      "data-item": item,
    });
    return ["Place", place, name];
  },
  read: ([place]) => place.value && [Number(place.value) - 1, place.dataset.item],
};

function pairs(heading, stored, store, { noun, blank, hint, fields, read }) {
  const rows = h("ul.pairs");
  const clash = h(
    "p.error",
    { role: "alert", hidden: "" },
    `Two ${noun}s are for the same thing, and only the last counts.`,
  );
  const write = () => {
    const complete = [...rows.children]
      .map((row) => read(row.querySelectorAll("input")))
      .filter(Boolean);
    const byKey = Object.fromEntries(complete);
    clash.hidden = Object.keys(byKey).length === complete.length;
    store(complete.length ? byKey : undefined);
  };
  const addRow = (pair) => {
    const remove = () => {
      row.remove();
      group.focus();
      write();
    };
    const row = h(
      "li",
      { oninput: write },
      fields(pair),
      button("✕", remove, { label: `Remove this ${noun}` }),
    );
    rows.append(row);
    return row;
  };
  const add =
    blank &&
    button(`Add a ${noun}`, () => addRow(blank).querySelector("input:not([type])").focus());
  const group = h(
    "fieldset",
    { tabindex: -1 },
    h("legend", heading),
    rows,
    clash,
    add || note(hint),
  );
  Object.entries(stored ?? {}).forEach(addRow);
  return group;
}
