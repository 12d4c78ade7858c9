// "Rules": an editor changes a copy of a scenario, and sees a viewer's list follow.

import { get, post } from "./api.js";
import {
  button,
  card,
  empty,
  failure,
  fill,
  h,
  labelled,
  loaded,
  pageHeading,
  select,
  toast,
} from "./dom.js";
import { knownHealth } from "./pulse.js";
import { addPin, filterOf, ruleForm } from "./rule_form.js";
import { placementOf, previewList } from "./rule_results.js";
import { paged, searching } from "./search.js";
import { blockedList, titlesToEdit } from "./takedowns.js";
import { viewer } from "./viewer.js";

const KEY = "ripplerec.draft";
const TYPING_MS = 250;
const NEW_NAME = "my-scenario";

export function rules(user) {
  const page = loaded(async () => {
    const [scenarios, ranks] = await Promise.all([
      get("scenarios"),
      get("rank", { k: 8 }),
      knownHealth(),
    ]);
    const users = Object.keys(ranks.users);
    return new Playground(new Map(Object.entries(scenarios)), users, user).element;
  });
  return [
    pageHeading(
      "Rules",
      "Try a scenario on any viewer. Viewers see none of it until its TOML is in the worker's settings.",
    ),
    page,
  ];
}

class Playground {
  /** `draft` lasts as long as the tab. Its `base` is the published scenario that it began as. */
  constructor(scenarios, users, user) {
    this.scenarios = scenarios;
    const fresh = {
      user: users[0] ?? "",
      base: "",
      name: NEW_NAME,
      table: {},
      variant: "",
      params: {},
      item: null,
    };
    this.draft = { ...fresh, ...JSON.parse(sessionStorage[KEY] ?? "{}"), ...(user && { user }) };
    this.form = h("div.stack");
    this.parameters = h("div.stack");
    this.fault = h("div", { hidden: "" });
    this.answer = h("div.stack.answer", { role: "status" });
    this.toml = h("pre", { tabindex: 0, role: "region", "aria-label": "The scenario as TOML" });
    this.controls = {
      whyButton: (item, title) => this.whyButton(item, title),
      pinButton: (item, title) => this.pinButton(item, title),
      onChange: () => [this.list, this.blocked, this.found].forEach((part) => part.reload()),
    };
    this.list = loaded(() => this.preview());
    this.blocked = paged("blocked", 10, (count, more) =>
      blockedList(count, more, this.controls.onChange),
    );
    const [search, found] = searching("Find a title", 5, (q, count, more) =>
      titlesToEdit(q, count, more, this.controls),
    );
    this.found = found;
    this.drawForm();
    const copy = h(
      "div.heading",
      h("h2", "For ripplerec.toml"),
      button("Copy", () => this.copyToml()),
    );
    this.element = h(
      "div.playground",
      card("The scenario", this.viewerField(users), this.form),
      h(
        "div.stack",
        card("The viewer's list", this.list),
        card("Why is this title not here?", search, this.answer, found),
      ),
      h("div.stack", h("section.card", copy, this.toml), card("Blocked titles", this.blocked)),
    );
  }

  /** The table that the form edits. */
  get rules() {
    const { table, variant } = this.draft;
    return variant ? table.variants[variant] : table;
  }

  change(fields = {}, delay = TYPING_MS) {
    sessionStorage[KEY] = JSON.stringify(Object.assign(this.draft, fields));
    clearTimeout(this.timer);
    this.timer = setTimeout(this.list.reload, delay);
  }

  viewerField(users) {
    const input = h("input", {
      value: this.draft.user,
      list: "viewers",
      placeholder: "A visitor who is not known",
    });
    input.addEventListener("input", () => this.change({ user: input.value }));
    const options = [
      h("option", { value: viewer().id }, "You, in Try it"),
      users.map((value) => h("option", { value })),
    ];
    return [labelled("Viewer", input), h("datalist", { id: "viewers" }, options)];
  }

  drawForm() {
    const { base, name, table, variant } = this.draft;
    const start = (base) => {
      const table = structuredClone(this.scenarios.get(base) ?? {});
      this.change({ base, name: base || NEW_NAME, table, variant: "" }, 0);
      this.drawForm();
    };
    const chooseVariant = (variant) => {
      this.change({ variant }, 0);
      this.drawForm();
    };
    const bases = [["", "No rules"], ...[...this.scenarios.keys()].map((each) => [each, each])];
    const variants = Object.keys(table.variants ?? {}).map((each) => [
      each,
      `Variant ${each}, on top of those`,
    ]);
    const naming = h("input", { value: name, oninput: () => this.change({ name: naming.value }) });
    const { filter, rest } = ruleForm(this.rules, () => {
      this.drawParameters();
      this.change();
    });
    fill(
      this.form,
      h(
        "div.field",
        labelled("Start from", select(bases, base, start, "base")),
        labelled("Name", naming),
        button("Reset", () => start(base)),
      ),
      variants.length > 0 &&
        labelled(
          "Rules of",
          select([["", "The whole scenario"], ...variants], variant, chooseVariant, "variant"),
        ),
      filter,
      this.parameters,
      this.fault,
      rest,
    );
    this.drawParameters();
  }

  /** Give each `:name` in the filters a field, unless the scenario sets it itself. */
  drawParameters() {
    const tables = [this.draft.table, this.rules];
    const filters = tables.flatMap((table) => [filterOf(table), ...Object.keys(table.boost ?? {})]);
    const unquoted = filters.join(" ").replace(/'[^']*'|"[^"]*"|`[^`]*`/g, "");
    const names = [...new Set(unquoted.match(/(?<=:)[\p{L}_][\p{L}\p{N}_]*/gu))];
    const open = names.filter(
      (name) => !tables.some((table) => Object.hasOwn(table.params ?? {}, name)),
    );
    const field = (name) => {
      const value = new Map(Object.entries(this.draft.params)).get(name);
      const oninput = (event) =>
        this.change({ params: { ...this.draft.params, [name]: event.target.value } });
      return labelled(`:${name}, as the app would give it`, h("input", { value, oninput }));
    };
    fill(this.parameters, open.map(field));
  }

  async preview() {
    const { name, table, variant, user, params, item } = this.draft;
    const recent = user === viewer().id ? viewer().recent.map((each) => each.item) : [];
    const trial = {
      name: name || NEW_NAME,
      table,
      variant: variant || null,
      user: user || null,
      recent,
      params,
      item,
    };
    const turn = (this.turn = {});
    const preview = await post("scenarios/preview", trial).catch((error) => {
      if (error.status !== 422) throw error;
      return { error };
    });
    if (turn !== this.turn) return null;
    fill(this.fault, preview.error && failure(preview.error));
    this.fault.hidden = !preview.error;
    fill(this.toml, preview.toml ?? "# A rule cannot be read.");
    fill(this.answer, preview.placement && (await placementOf(item, preview)));
    if (preview.error) return empty("A rule cannot be read, so there is no list.");
    const pinned = Object.values({ ...table.pin, ...this.rules.pin }).map(String);
    return previewList(preview.result, trial, pinned, this.controls);
  }

  pinButton(item, title) {
    const pin = () => {
      addPin(this.rules, item);
      this.change({}, 0);
      this.drawForm();
    };
    return button("Pin", pin, { label: `Pin ${title}` });
  }

  whyButton(item, title) {
    const ask = () => {
      this.change({ item }, 0);
      this.answer.parentElement.scrollIntoView({ block: "nearest" });
    };
    return button("Why?", ask, { label: `Why is ${title} not here?` });
  }

  async copyToml() {
    if (!this.fault.hidden) return toast("Nothing was copied, since a rule cannot be read.", "bad");
    try {
      await navigator.clipboard.writeText(this.toml.textContent);
      toast("The TOML is copied. Put it in ripplerec.toml, and restart the worker.");
    } catch {
      // Browsers give the clipboard only to pages from localhost or over HTTPS.
      getSelection().selectAllChildren(this.toml);
      toast("The TOML is selected. Copy it with your keyboard.", "wary");
    }
  }
}
