// Building pages. Text only ever becomes a text node, so no title, tag or id can be markup.

/** `h("p.note", {title: "…"}, "text", child)`. A child that is false or missing is left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const address = (page, id) => `#${page}?${new URLSearchParams({ id })}`;
export const card = (heading, ...body) => h("section.card", h("h2", heading), ...body);
export const empty = (text) => h("p.empty", text);
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 0 });
export const chip = (text, href) => h("li", href ? h("a.chip", { href }, text) : h("span.chip", text));
export const chips = (some, otherwise) => (some.length ? h("ul.chips", some) : h("p.note", otherwise));

export function failure(error, retry) {
  const again = retry && h("button", { onclick: retry }, "Try again");
  return h("div.error", { role: "alert" }, h("span", error.message), again);
}

/** An element that shows what `build` gives, or why that failed. Its latest `reload` wins. */
export function loaded(build) {
  const element = h("div.stack", empty("Loading…"));
  let latest = 0;
  element.reload = async () => {
    const turn = ++latest;
    const content = await build().catch((error) => failure(error, element.reload));
    if (turn === latest) element.replaceChildren(...[content].flat().filter(Boolean));
  };
  element.reload();
  return element;
}

/** A search field, with what `build` makes of its text below it. */
export function searching(label, build) {
  const input = h("input", { type: "search", placeholder: label, "aria-label": label, maxlength: 200 });
  const results = loaded(() => build(input.value));
  let timer;
  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(results.reload, 150);
  });
  return [h("div.field", input), results];
}
