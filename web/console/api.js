// The HTTP API. A request that needs the token waits until one has been given.

const TIMEOUT_MS = 20_000;
/** Proxies allow about this many characters in a URL. */
const MAX_QUERY_LENGTH = 6000;

/** `message` is in plain words, and `detail` is the server's own if that differs. */
export class ApiError extends Error {
  constructor(message, { status = 0, detail = "" } = {}) {
    super(message);
    this.status = status;
    this.detail = detail;
    this.isOutage = status === 0 || status > 500;
  }
}

const dialog = document.querySelector("#token");
const tokenInput = dialog.querySelector("input");
let nextToken = null;

dialog.addEventListener("close", () => nextToken && dialog.showModal());

/** Ask for the token, and resolve once one is typed. All requests that wait share the question. */
function askForToken() {
  nextToken ??= new Promise((resolve) => {
    const wasWrong = Boolean(sessionStorage.token);
    dialog.querySelector(".error").hidden = !wasWrong;
    tokenInput.ariaInvalid = wasWrong;
    dialog.querySelector("form").onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.token = tokenInput.value.trim();
      nextToken = null;
      dialog.close();
      resolve();
    };
    dialog.showModal();
    tokenInput.select();
  });
  return nextToken;
}

/** A header's characters are bytes, so other text goes as its UTF-8. */
const asHeader = (text) => String.fromCharCode(...new TextEncoder().encode(text));

async function request(path, body, timeout = TIMEOUT_MS) {
  const token = sessionStorage.token;
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${asHeader(token)}`;
  const options = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  const signal = AbortSignal.timeout(timeout);
  const response = await fetch(`v1/${path}`, { ...options, headers, signal }).catch(() => null);
  if (response?.status === 401) {
    if (nextToken || token === sessionStorage.token) await askForToken();
    return request(path, body, timeout);
  }
  const answer = await response?.json().catch(() => undefined);
  if (answer === undefined) throw new ApiError("The console's server does not answer.");
  if (!response.ok) throw errorIn(answer, response.status);
  return answer;
}

function errorIn(answer, status) {
  const detail = answer.detail ?? answer.refused?.[0].reason ?? `The server said ${status}.`;
  const service = status === 503 && detail.match(/\b(Redis|Kafka)\b/)?.[0];
  if (service) return new ApiError(`${service} cannot be reached.`, { status, detail });
  return new ApiError(detail, { status });
}

/** A field whose value is an array is repeated. */
export function get(route, fields = {}, timeout = TIMEOUT_MS) {
  const pairs = Object.entries(fields).flatMap(([name, value]) =>
    [value].flat().map((v) => [name, v]),
  );
  return request(`${route}?${new URLSearchParams(pairs)}`, undefined, timeout);
}

export const post = (route, body) => request(route, body);
export const send = (event) => post("events", event);

/** Ask a route about any number of items, and return its answers as one map by id. */
async function byItem(route, items) {
  const parts = [];
  let length = Infinity;
  for (const item of new Set(items)) {
    const cost = encodeURIComponent(item).length + "&item=".length;
    if (length + cost > MAX_QUERY_LENGTH) {
      parts.push([]);
      length = 0;
    }
    length += cost;
    parts.at(-1).push(item);
  }
  const found = await Promise.all(parts.map((item) => get(route, { item })));
  return new Map(found.flatMap(Object.entries));
}

export const entriesOf = (items) => byItem("items", items);

/** Return a function from each of the items to its title, or else to its id. */
export async function titlesOf(items) {
  const titles = await byItem("titles", items);
  return (item) => titles.get(item) ?? item;
}

export const isKnownItem = async (item) => (await get("known", { item })).length > 0;

/** A busy worker writes a user's history at once, and the rest of their data later. */
export async function isKnownUser(user) {
  return (
    (await get("history", { user, k: 1 })).length > 0 ||
    (await get("user-data", { user })).events.length > 0
  );
}

export const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));

/** Poll ever more slowly, through outages too, and return whether `isDone` held in time. */
export async function until(isDone, milliseconds) {
  const deadline = performance.now() + milliseconds;
  for (let delay = 10; performance.now() < deadline; delay = Math.min(1.5 * delay, 1000)) {
    try {
      if (await isDone()) return true;
    } catch (error) {
      if (!error.isOutage) throw error;
    }
    await pause(delay);
  }
  return false;
}
