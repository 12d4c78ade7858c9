// Building pages. Text only ever becomes a text node, so no title, tag or id can be markup.

const RETRY_MS = 2000;
const TOAST_MS = 8000;

/** `h("p.note", {title: "…"}, "text", child)`. A child that is false or missing is left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value === undefined) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (content) => [content].flat(3).filter(Boolean);

/** Replace an element's content. The focus stays on what has the same `data-key`, or else on it. */
export function fill(element, ...content) {
  const focused = element.contains(document.activeElement) && document.activeElement;
  element.replaceChildren(...present(content));
  if (!focused || focused.isConnected) return;
  element.tabIndex = -1;
  (withKey(element, keyOf(focused)) ?? element).focus({ preventScroll: true });
}

export const keyOf = (element) => element.dataset.key ?? element.getAttribute("href");

export function withKey(container, key) {
  const candidates = container.querySelectorAll("[data-key], a[href]");
  return key ? [...candidates].find((element) => keyOf(element) === key) : undefined;
}

export const card = (heading, ...body) => h("section.card", h("h2", heading), ...body);
export const empty = (text) => h("p.empty", text);
export const note = (...content) => h("p.note", ...content);
export const chip = (text, href) =>
  h("li", href ? h("a.chip", { href }, text) : h("span.chip", text));
export const chips = (some, otherwise) =>
  some.length ? h("ul.chips", some) : otherwise && note(otherwise);
export const pageHeading = (text, about) => h("div", h("h1", text), about && note(about));
export const labelled = (text, control) => h("label", h("span", text), control);

/** `label` is for screen readers, where the same text stands on many buttons. */
export function button(text, onclick, { label, kind, ...attributes } = {}) {
  const all = {
    type: "button",
    onclick,
    "aria-label": label,
    "data-key": label ?? text,
    ...attributes,
  };
  return h(kind ? `button.${kind}` : "button", all, text);
}

/** `options` are pairs of a value and its text. */
export function select(options, chosen, onchoose, key) {
  const choices = options.map(([value, text]) =>
    h("option", { value, selected: value === chosen && "" }, text),
  );
  return h(
    "select",
    { onchange: (event) => onchoose(event.target.value), "data-key": key },
    choices,
  );
}

/** In a narrow window each row becomes a block, in which each cell names its column. */
export function table(caption, columns, rows) {
  const head = h(
    "tr",
    columns.map((column) => h("th", { scope: "col" }, column)),
  );
  const body = rows.map(([name, ...cells]) => {
    const figures = cells.map((cell, place) =>
      h("td", { "data-column": columns[place + 1] }, cell),
    );
    return h("tr", h("th", { scope: "row" }, name), figures);
  });
  return h("table", { "aria-label": caption }, h("thead", head), h("tbody", body));
}

/** Return a message of the server's with what it has in backticks as code. */
export const withCode = (text) =>
  text.split("`").map((part, place) => (place % 2 ? h("code", part) : part));

export const details = (summary, text) => h("details", h("summary", summary), h("code", text));

export function failure(error, retry) {
  if (error.isOutage) return empty(`${error.message} This fills in by itself once it is back.`);
  return h(
    "div.error",
    { role: "alert" },
    h("span", withCode(error.message)),
    retry && button("Try again", retry),
  );
}

/** An element that shows what `build` gives, or why that failed. Its latest `reload` wins. */
export function loaded(build) {
  const element = h("div.stack", empty("Loading…"));
  let latest = 0;
  element.reload = async () => {
    const turn = ++latest;
    element.ariaBusy = true;
    const content = await build().catch((error) => {
      const retry = () => turn === latest && element.isConnected && element.reload();
      if (error.isOutage) setTimeout(retry, RETRY_MS);
      return failure(error, element.reload);
    });
    if (turn !== latest) return;
    element.ariaBusy = null;
    fill(element, content);
  };
  element.reload();
  return element;
}

let toastTimer;

export const closeToast = () => document.querySelector("#toast").replaceChildren();

/** Say how an action went, in view wherever the page is scrolled to. It replaces the last message. */
export function toast(text, tone = "good") {
  clearTimeout(toastTimer);
  const message = h(`div.${tone}`, h("span", withCode(text)), button("Close", closeToast));
  document.querySelector("#toast").replaceChildren(message);
  if (tone === "good") toastTimer = setTimeout(closeToast, TOAST_MS);
}

/** Ask before something that is hard to undo, and resolve to whether the answer was yes. */
export function confirmed(question, consequence, action) {
  const answers = h(
    "div.actions",
    h("button", { value: "" }, "Cancel"),
    h("button.danger", { value: "yes" }, action),
  );
  const form = h("form", { method: "dialog" }, h("h2", question), h("p", consequence), answers);
  const dialog = h("dialog", { "aria-label": question }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}
