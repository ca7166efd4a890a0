// The layout's graph, and how it peels without some disks. The server works that out, as a rebuild would.

import { count, diskColour, el, note, sentence, shortPath, show, size, swatch } from "./dom.js";

/** @typedef {{id: string, path: string, away: boolean, lost: boolean}} Choice */
/** @typedef {{bounds: number[], radius: number, stroke: number, checks: number[][], cells: {path: string, middle: number[]}[]}} Drawing */
/**
 * @typedef {object} Stripe
 * @property {Drawing | null} drawing
 * @property {(number | null)[]} disks For each slot, the position of its disk among the choices.
 * @property {number[]} slots For each cell, its slot.
 * @property {number[]} data_cells
 * @property {{cell: number, helpers: number[]}[]} steps
 * @property {number[]} unrecoverable
 * @property {number} reads
 */
/** @typedef {{disks: Choice[], stored_bytes: number, exposed_bytes: number, stripe: Stripe | null}} Peeling */
/** @typedef {(cell: number) => {id: string | null, name: string, colour: string}} Owner */

/** More steps than this are counted, and neither listed nor numbered in the graph. */
const MAX_STEPS = 60;

/** @param {Stripe} stripe @param {Drawing} drawing @param {Owner} owner */
function graph({ steps, unrecoverable, data_cells }, { bounds, radius, stroke, checks, cells }, owner) {
  const lost = new Set([...steps.map((step) => step.cell), ...unrecoverable]);
  const [helpers, data] = [new Set(steps.flatMap((step) => step.helpers)), new Set(data_cells)];
  const lines = cells.map(({ path }, cell) => {
    const isSpare = lost.size > 0 && !lost.has(cell) && !helpers.has(cell);
    const classes = ["cell", owner(cell).colour, !data.has(cell) && "parity", isSpare && "spare"].filter(Boolean).join(" ");
    return el("path", { class: classes, d: path, "stroke-width": lost.has(cell) ? 2 * stroke : lost.size ? 0.6 * stroke : stroke });
  });
  const handles = cells.map(({ path }, cell) =>
    el("path", { class: "handle", d: path, "data-disk": owner(cell).id }, el("title", "", `cell ${cell}, on ${owner(cell).name}`)));
  /** @param {number} cell @param {string} colour @param {string | number} label */
  const mark = (cell, colour, label) =>
    el("g", { class: `mark ${colour}`, transform: `translate(${cells[cell].middle})` }, el("circle", { r: 8 }), el("text", "", label));
  const marks = lost.size <= MAX_STEPS && [
    steps.map(({ cell }, at) => mark(cell, owner(cell).colour, at + 1)),
    unrecoverable.map((cell) => mark(cell, "bad", "×")),
  ];
  const circles = checks.map(([cx, cy]) => el("circle", { cx, cy, r: radius }));
  return el("svg", { class: "graph", viewBox: bounds.join(" "), role: "img", "aria-label": "The graph of one stripe" }, lines, handles, circles, marks);
}

/** @param {Stripe} stripe @param {Owner} owner */
function order({ steps, unrecoverable, data_cells }, owner) {
  const stepOf = new Map(steps.map(({ cell }, at) => [cell, at + 1]));
  /** @param {number} cell */
  const named = (cell) => [swatch(owner(cell).colour), `${owner(cell).name}: ${data_cells.includes(cell) ? "data" : "parity"} cell ${cell}`];
  const items = steps.slice(0, MAX_STEPS).map(({ cell, helpers }) => {
    const sources = helpers.map((helper) => (stepOf.has(helper) ? `step ${stepOf.get(helper)}` : owner(helper).name));
    return el("li", "", named(cell), el("small", "", ` = ${sources.join(" ⊕ ")}`));
  });
  const lost = unrecoverable.slice(0, MAX_STEPS).map((cell) => el("li", "", named(cell)));
  return el("div", "list",
    lost.length > 0 && el("div", "", el("h3", "badge bad", `${count(unrecoverable.length, "cell")} would be lost, since they lie on a cycle`), el("ul", "steps", lost)),
    items.length > 0 && el("div", "", el("h3", "", "The order of peeling"), el("ol", "steps", items)),
    steps.length > MAX_STEPS && note(`And ${count(steps.length - MAX_STEPS, "more step")}.`));
}

/** @param {Peeling} peeling */
function outcome({ disks, stripe, stored_bytes, exposed_bytes }) {
  const lost = disks.filter((disk) => disk.lost).length;
  if (!lost) return "Every disk is there.";
  const lostData = stripe?.unrecoverable.filter((cell) => stripe.data_cells.includes(cell)).length;
  if (!exposed_bytes && stripe && !lostData) {
    const cost = `${count(stripe.steps.length, "cell")} of such a stripe come back from ${count(stripe.reads, "cell")} read.`;
    return [el("span", "badge good", "Nothing would be lost."), ` Without ${count(lost, "disk")}, ${cost}`];
  }
  return [
    el("span", "badge bad", exposed_bytes ? "Data would be lost." : "That is more than the layout tolerates."),
    lostData ? ` Such a stripe loses ${lostData} of its ${count(stripe?.data_cells.length ?? 0, "data cell")}.` : "",
    ` Stripes with ${size(exposed_bytes)} of the pool's ${size(stored_bytes)} would lack more shards than they tolerate. `,
    exposed_bytes > 0 && sentence("To list the files, run `peelfs drill` with these disks."),
  ];
}

/** @param {Peeling | {error: string}} peeling @param {{id: string}[]} all The disks of the status, whose order gives the colours. */
export function showLayout(peeling, all) {
  if ("error" in peeling) return show("outcome", sentence(peeling.error), ".");
  const { disks, stripe } = peeling;
  show("choices", disks.map(({ id, path, away, lost }) =>
    el("button", { "data-disk": id, "aria-pressed": lost, "aria-disabled": away, title: path },
      swatch(diskColour(all, id)), shortPath(disks, path), away && " (away)")));
  show("outcome", outcome(peeling));
  if (!stripe) return show("peeling", note("The pool has no parity, so there is nothing to peel."));
  /** @type {Owner} */
  const owner = (cell) => {
    const disk = disks[stripe.disks[stripe.slots[cell]] ?? -1];
    return disk ? { id: disk.id, name: shortPath(disks, disk.path), colour: diskColour(all, disk.id) } : { id: null, name: "no disk", colour: "other" };
  };
  const key = note(
    "One of the widest stripes. A line is a cell, in the colour of its disk: solid for data, dashed for parity. ",
    "The cells at a circle XOR to zero, so where only one is missing, the others give it back. ",
    disks.length > stripe.disks.length && `It lies on ${stripe.disks.length} of the ${disks.length} disks, the chosen ones first.`);
  show("peeling", el("div", "", stripe.drawing ? graph(stripe, stripe.drawing, owner) : note("The graph is too large to draw."), key), order(stripe, owner));
}
