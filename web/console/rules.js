// "Rules": an editor changes a copy of a scenario, and sees a viewer's list follow.

import { entriesOf, get, post, titlesOf } from "./api.js";
import { button, card, empty, failure, fill, h, labelled, loaded, note, pageHeading, select, toast, withCode } from "./dom.js";
import { blockButton, readOnlyNote, unblockButton } from "./editing.js";
import { dateTime, hasWords } from "./format.js";
import { attributesOf } from "./items.js";
import { itemList } from "./lists.js";
import { knownHealth } from "./pulse.js";
import { addPin, filterOf, ruleForm } from "./rule_form.js";
import { foundTitles, paged, searching } from "./search.js";
import { viewer } from "./viewer.js";

const KEY = "ripplerec.draft";
const TYPING_MS = 250;
const NEW_NAME = "my-scenario";

export function rules(user) {
  const page = loaded(async () => {
    const [scenarios, ranks] = await Promise.all([get("scenarios"), get("rank", { k: 8 }), knownHealth()]);
    const users = Object.keys(ranks.users);
    return new Playground(new Map(Object.entries(scenarios)), users, user).element;
  });
  return [pageHeading("Rules", "Try a scenario on any viewer. Viewers see none of it until its TOML is in the worker's settings."), page];
}

class Playground {
  /** `draft` lasts as long as the tab. Its `base` is the published scenario that it began as. */
  constructor(scenarios, users, user) {
    this.scenarios = scenarios;
    const fresh = { user: users[0] ?? "", base: "", name: NEW_NAME, table: {}, variant: "", params: {}, item: null };
    this.draft = { ...fresh, ...JSON.parse(sessionStorage[KEY] ?? "{}"), ...(user && { user }) };
    this.form = h("div.stack");
    this.parameters = h("div.stack");
    this.fault = h("div", { hidden: "" });
    this.answer = h("div.stack.answer", { role: "status" });
    this.toml = h("pre", { tabindex: 0, role: "region", "aria-label": "The scenario as TOML" });
    this.list = loaded(() => this.preview());
    this.blocked = paged("blocked", 10, (count, more) => this.blockedList(count, more));
    const [search, found] = searching("Find a title", 5, (q, count, more) => this.titles(q, count, more));
    this.found = found;
    this.drawForm();
    const copy = h("div.heading", h("h2", "For ripplerec.toml"), button("Copy", () => this.copyToml()));
    this.element = h(
      "div.playground",
      card("The scenario", this.viewerField(users), this.form),
      h("div.stack", card("The viewer's list", this.list), card("Why is this title not here?", search, this.answer, found)),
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

  reloadAll = () => Promise.all([this.list.reload(), this.blocked.reload(), this.found.reload()]);

  viewerField(users) {
    const input = h("input", { value: this.draft.user, list: "viewers", placeholder: "A visitor who is not known" });
    input.addEventListener("input", () => this.change({ user: input.value }));
    const options = [h("option", { value: viewer().id }, "You, in Try it"), users.map((value) => h("option", { value }))];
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
    const variants = Object.keys(table.variants ?? {}).map((each) => [each, `Variant ${each}, on top of those`]);
    const naming = h("input", { value: name, oninput: () => this.change({ name: naming.value }) });
    const { filter, rest } = ruleForm(this.rules, () => {
      this.drawParameters();
      this.change();
    });
    fill(
      this.form,
      h("div.field", labelled("Start from", select(bases, base, start, "base")), labelled("Name", naming), button("Reset", () => start(base))),
      variants.length > 0 && labelled("Rules of", select([["", "The whole scenario"], ...variants], variant, chooseVariant, "variant")),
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
    const open = names.filter((name) => !tables.some((table) => Object.hasOwn(table.params ?? {}, name)));
    const field = (name) => {
      const value = new Map(Object.entries(this.draft.params)).get(name);
      const oninput = (event) => this.change({ params: { ...this.draft.params, [name]: event.target.value } });
      return labelled(`:${name}, as the app would give it`, h("input", { value, oninput }));
    };
    fill(this.parameters, open.map(field));
  }

  async preview() {
    const { name, table, variant, user, params, item } = this.draft;
    const recent = user === viewer().id ? viewer().recent.map((each) => each.item) : [];
    const trial = { name: name || NEW_NAME, table, variant: variant || null, user: user || null, recent, params, item };
    const turn = (this.turn = {});
    const preview = await post("scenarios/preview", trial).catch((error) => {
      if (error.status !== 422) throw error;
      return { error };
    });
    if (turn !== this.turn) return null;
    fill(this.fault, preview.error && failure(preview.error));
    this.fault.hidden = !preview.error;
    fill(this.toml, preview.toml ?? "# A rule cannot be read.");
    await this.drawAnswer(item, preview);
    return preview.error ? empty("A rule cannot be read, so there is no list.") : this.previewList(preview.result, trial);
  }

  async previewList(result, { user, recent }) {
    const isNew = user && !recent.length && !(await get("history", { user, k: 1 })).length;
    const plain = await post("recommendations", { user, recent });
    const entries = await entriesOf(result.items);
    const pinned = Object.values({ ...this.draft.table.pin, ...this.rules.pin }).map(String);
    const mark = (item) => {
      if (pinned.includes(item)) return h("span.badge.violet", "pinned");
      if (result.explored?.includes(item)) return h("span.badge.amber", "new title");
      const before = plain.items.indexOf(item);
      if (before < 0) return h("span.badge", "moved in");
      return before !== result.items.indexOf(item) && h("span.badge.unsure", `was ${before + 1}`);
    };
    const about = (item) => {
      const attributes = attributesOf(entries.get(item)).map((pair) => pair.join(":\u00a0"));
      return [entries.get(item)?.tags.join(", "), ...attributes].filter(Boolean).join(" · ");
    };
    const actions = (item, title) => [!pinned.includes(item) && this.pinButton(item, title), blockButton(item, title, this.reloadAll)];
    const unshown = pinned.filter((item) => !result.items.includes(item));
    const title = await titlesOf(unshown);
    return [
      unshown.map((item) => h("div.warning.heading", `“${title(item)}” is pinned, but cannot be shown.`, this.whyButton(item, title(item)))),
      isNew && h("p.warning", `“${user}” has watched nothing, so this is a new viewer's list.`),
      result.warnings.map((warning) => h("p.warning", withCode(warning))),
      await itemList(result, "No title passes these rules.", { about, mark, actions }),
    ];
  }

  async drawAnswer(item, { placement, result }) {
    if (!placement) return fill(this.answer);
    const blocked = (await get("blocked")).find((each) => each.item === item);
    const title = blocked?.title || (await titlesOf([item]))(item);
    const place = result.items.indexOf(item) + 1;
    const verdict = place ? `“${title}” is in the list.` : `“${title}” is not in the list.`;
    const reasons = place && place - 1 !== placement.position ? [`It is at place ${place}.`] : placement.reasons;
    fill(this.answer, h(place ? "div.verdict.good" : "div.verdict.wary", h("p", verdict), h("ul", reasons.map((reason) => h("li", withCode(reason))))));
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

  /** A search finds no blocked title, so those that match are listed beside its results. */
  async titles(q, count, more) {
    if (!q.trim()) return note("Find any title to ask about it, to pin it or to block it.");
    const actions = (item, title) => [this.whyButton(item, title), this.pinButton(item, title), blockButton(item, title, this.reloadAll)];
    const found = await foundTitles(q, count, more, (items) => itemList({ items }, "", { actions }), { unavailable: true });
    const matches = hasWords(q);
    const blocked = (await get("blocked")).filter(({ item, title }) => matches(title || item)).slice(0, count);
    if (!blocked.length) return found;
    return [h("ul", blocked.map((each) => this.blockedRow(each, true))), Array.isArray(found) && found];
  }

  blockedRow({ item, title, ts }, withWhy) {
    const name = title || item;
    const actions = [withWhy && this.whyButton(item, name), unblockButton(item, name, this.reloadAll)];
    return h("li.row", h("div.what", h("p", name), note(`Blocked on ${dateTime(ts)}`)), h("div.actions", actions));
  }

  async blockedList(count, more) {
    const blocked = await get("blocked");
    const rows = blocked.slice(0, count).map((each) => this.blockedRow(each, false));
    return [rows.length ? h("ul", rows) : note("No title is blocked."), more(blocked.length > count), readOnlyNote("block and unblock titles")];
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
