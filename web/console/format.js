// Numbers, times and text as people read and type them.

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 0 });
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const percent = (share, digits = 1) => `${(100 * share).toFixed(digits)}%`;
export const signed = (share, digits = 1) =>
  `${share < 0 ? "−" : "+"}${percent(Math.abs(share), digits)}`;

const UNITS = [
  [86_400, "days"],
  [3600, "h"],
  [60, "min"],
];

export function duration(seconds) {
  if (seconds < 1) return `${number(1000 * seconds)} ms`;
  const [size, unit] = UNITS.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  const maximumFractionDigits = seconds < 10 * size ? 1 : 0;
  return `${(seconds / size).toLocaleString("en", { maximumFractionDigits })} ${unit}`;
}

const inLocalTime = (options) => (seconds) =>
  new Date(1000 * seconds).toLocaleString("en-GB", options);
export const clockTime = inLocalTime({ timeStyle: "medium" });
export const dateTime = inLocalTime({ dateStyle: "medium", timeStyle: "medium" });

const bare = (text) =>
  text
    .normalize("NFKD")
    .replace(/[\p{M}'’]/gu, "")
    .toLowerCase();

/** Return a test of whether a text has all the typed words, whatever their order and accents. */
export function hasWords(typed) {
  const words = bare(typed).split(/[\s\p{P}]+/u);
  return (text) => words.every((word) => bare(text).includes(word));
}
