// Building the page's elements, and the words for its numbers. Text only ever goes into text nodes, so no name from a
// pool can become markup.

/** @typedef {Node | string | number | false | null | undefined | Content[]} Content */
/** @typedef {Record<string, string | number | boolean | null>} Attributes */

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "line", "circle", "text", "title"]);
/** Control characters, and those that turn the text around them, which could make a name look like another. */
const UNPRINTABLE = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;

/** @param {string} text @returns {string} */
export function printable(text) {
  /** @param {string} character */
  const escaped = (character) =>
    [...new TextEncoder().encode(character)].map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  return text.replace(UNPRINTABLE, escaped);
}

/** @param {Content} content @returns {Node[]} */
function nodes(content) {
  if (Array.isArray(content)) return content.flatMap(nodes);
  if (content instanceof Node) return [content];
  return content || content === 0 ? [document.createTextNode(printable(String(content)))] : [];
}

/**
 * @param {string} tag
 * @param {string | Attributes} attributes Its classes, or all its attributes. One that is null is left out.
 * @param {...Content} content
 * @returns {Element}
 */
export function el(tag, attributes, ...content) {
  const element = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes || null } : attributes)) {
    if (value !== null) element.setAttribute(name, printable(String(value)));
  }
  nodes(content).forEach((node) => element.append(node));
  return element;
}

/** @param {string} id @returns {HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** Changes only what differs, so that the focus and a selection outlast each update. @param {Node} parent @param {Node[]} wanted */
function reconcile(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (!old) {
      parent.appendChild(node);
    } else if (old instanceof Element && node instanceof Element && old.tagName === node.tagName) {
      old.getAttributeNames().filter((name) => !node.hasAttribute(name)).forEach((name) => old.removeAttribute(name));
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      reconcile(old, [...node.childNodes]);
    } else if (!old.isEqualNode(node)) {
      old.replaceWith(node);
    }
  });
}

/** Gives the element `id` this content. @param {string} id @param {...Content} content */
export const show = (id, ...content) => reconcile(byId(id), nodes(content));

/** A bar of stacked parts, each a share of the whole and a class for its colour. @param {...[number, string]} parts */
export function bar(...parts) {
  let start = 0;
  const rects = parts.map(([share, colour]) => {
    const [x, width] = [start, Math.max(0, Math.min(share || 0, 1 - start))];
    start += width;
    return el("rect", { class: colour, x: `${(100 * x).toFixed(2)}%`, width: `${(100 * width).toFixed(2)}%`, height: "100%" });
  });
  return el("svg", { class: "bar", "aria-hidden": true }, rects);
}

/** A label on the left, and its figure on the right. @param {Content} label @param {Content} figure */
export const pair = (label, figure) => el("div", "pair", el("span", "", label), el("span", "", figure));

/** @param {string} colour */
export const swatch = (colour) => el("span", `swatch ${colour}`);

/** @param {...Content} content */
export const note = (...content) => el("p", "note", content);

/** The rows of a list until it is unfolded. */
const FEW = 6;
/** The ids of the lists that are unfolded. @type {Set<string>} */
export const unfolded = new Set();

/**
 * The first rows of a list, or all of them, and the button that chooses.
 * @template T
 * @param {string} id
 * @param {T[]} items
 * @param {(item: T) => Element} row
 */
export function foldable(id, items, row) {
  const isOpen = unfolded.has(id);
  const button = el("button", { "data-fold": id, "aria-expanded": isOpen }, isOpen ? "Show fewer" : `Show all ${items.length}`);
  return [el("ul", "list", (isOpen ? items : items.slice(0, FEW)).map(row)), items.length > FEW && el("p", "", button)];
}

/** The class for the colour of the disk with this id. @param {{id: string}[]} disks @param {string} id */
export function diskColour(disks, id) {
  const at = disks.findIndex((disk) => disk.id === id);
  return at < 0 ? "other" : `c${at % 12}`;
}

/** A disk's path without the directory that it shares with all of `disks`. @param {{path: string}[]} disks @param {string} path */
export function shortPath(disks, path) {
  const parent = path.slice(0, path.lastIndexOf("/") + 1);
  return disks.every((disk) => disk.path.startsWith(parent)) ? path.slice(parent.length) : path;
}

/** A sentence of the daemon, with a capital, and its commands set apart. @param {string} text @returns {Content} */
export function sentence(text) {
  const pieces = text.replace(/^(?!s3:)[a-z]/, (first) => first.toUpperCase()).split(/`((?:peelfs|umount|findmnt|kill) [^`]*)`/);
  return pieces.map((piece, at) => (at % 2 ? el("code", "", piece) : piece));
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(6, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTPE"[power - 1]}iB` : `${Math.round(bytes)} B`;
}

/** @param {number} ms */
export const millis = (ms) => (ms >= 1000 ? `${(ms / 1000).toFixed(1)} s` : `${ms.toFixed(ms >= 10 ? 0 : ms >= 1 ? 1 : 2)} ms`);

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** A time in its largest unit. @param {number} seconds */
export function roughly(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [unit, name] = units.find(([unit]) => seconds >= unit) ?? [1, "second"];
  return count(Math.max(0, Math.floor(seconds / unit)), name);
}

/** @param {number} seconds From 1970. */
export const date = (seconds) => new Date(1000 * seconds).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
