// The failures, each with what its repair read beside what Reed-Solomon would have.

import { bar, count, date, diskColour, el, foldable, note, pair, roughly, sentence, show, size, swatch } from "./dom.js";

/** @typedef {Record<string, any>} Failure An entry of `peelfs history --json`. */
/** @typedef {{id: string, path: string, read_bytes: number}} Helper */

/** @type {Record<string, string>} */
const CAUSES = { missing: "went missing", faulted: "was faulted", rot: "gave damaged bytes", offline: "was taken offline" };

/** @param {Failure} failure @param {{id: string}[]} disks */
function helperBars(failure, disks) {
  /** @type {Helper[]} */
  const helpers = failure.disks.filter((/** @type {Helper} */ disk) => disk.read_bytes > 0);
  const even = failure.reed_solomon_computed.read_bytes / helpers.length;
  const most = Math.max(even, ...helpers.map((helper) => helper.read_bytes));
  return helpers.map(({ id, path, read_bytes }) =>
    el("div", "helper",
      pair(path, [size(read_bytes), el("small", "", ` / ${size(even)}`)]),
      bar([read_bytes / most, diskColour(disks, id)]),
      bar([even / most, "other"])));
}

/** @param {Failure} failure */
function cost({ rebuilt_bytes, read_bytes, max_helpers, reed_solomon_computed: { read_bytes: theirs } }) {
  if (!rebuilt_bytes) return el("p", "", "Nothing has been rebuilt for it.");
  /** @param {number} bytes */
  const each = (bytes) => `${(bytes / rebuilt_bytes).toFixed(2)} bytes a byte`;
  return [
    el("p", "", `${size(rebuilt_bytes)} rebuilt from `, el("b", "", size(read_bytes)), ` read: ${each(read_bytes)}, with at most ${count(max_helpers, "helper")} a cell.`),
    el("p", "", swatch("other"), "Reed–Solomon would have read ", el("b", "", size(theirs)), `: ${each(theirs)}.`),
    note("That is computed, not measured: for the same width and tolerance, spread evenly over these disks. ",
      "It takes no helper to be in memory, where reading a file often finds some, with either code."),
  ];
}

/** @param {{entries: Failure[]} | {error: string}} history @param {{id: string}[]} disks */
export function showHistory(history, disks) {
  if ("error" in history) return show("failure-list", note(sentence(history.error), "."));
  /** @param {Failure} failure */
  const row = (failure) => {
    const { path, cause, began, ended, damaged_files: damaged } = failure;
    const end = ended === null ? el("span", "badge warning", "not over yet") : `over after ${roughly(Math.max(1, ended - began))}`;
    return el("li", "failure columns",
      el("div", "",
        el("h3", "", `${path} ${CAUSES[cause] ?? cause}`),
        note(`${date(began)}, `, end),
        cost(failure),
        damaged.length > 0 && el("p", "badge bad", `Damaged: ${damaged.slice(0, 5).join(", ")}${damaged.length > 5 ? " and more" : ""}`)),
      el("div", "helpers", failure.rebuilt_bytes > 0 && helperBars(failure, disks)));
  };
  show("failure-list", history.entries.length ? foldable("failures", [...history.entries].reverse(), row) : note("No disk has failed."));
}
