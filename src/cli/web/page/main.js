// Asking the server, and handing its answers to the parts of the page.

import { showBackups } from "./backups.js";
import { byId, date, el, printable, sentence, show, swatch, unfolded } from "./dom.js";
import { showDisks, showHealth, showVerdict, verdict } from "./health.js";
import { showHistory } from "./history.js";
import { showLayout } from "./layout.js";
import { SPAN, showPlots } from "./plots.js";
import { showSpace } from "./space.js";

/** @typedef {{key: string, mountpoint: string, report: import("./health.js").Report | null, error: string | null}} Pool */

/** The milliseconds after which a request is given up, and between two requests of each kind. */
const TIMEOUT = 10_000;
const PERIODS = { pools: 1000, io: 1000, history: 3000, usage: 5000, peel: 5000 };

const state = {
  key: new URLSearchParams(location.search).get("pool"),
  /** Null while the pool does not answer. @type {import("./health.js").Report | null} */
  report: null,
  /** When it last did, in seconds from 1970. */
  heard: 0,
  /** @type {import("./plots.js").Interval[]} */
  intervals: [],
  lastInterval: 0,
  /** The ids of the disks that are chosen on the graph. @type {Set<string>} */
  chosen: new Set(),
};

/** @param {string} name @param {string} query @returns {Promise<any>} */
async function ask(name, query = "") {
  const response = await fetch(`api/${name}?pool=${state.key}${query}`, { signal: AbortSignal.timeout(TIMEOUT) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** Figures that are no longer true are taken away, so that none can pass for the present. @param {Pool["report"]} report */
function setReport(report) {
  const hasReturned = report && !state.report;
  state.report = report;
  document.querySelectorAll(".live").forEach((part) => part.toggleAttribute("hidden", !report));
  if (report) state.heard = Date.now() / 1000;
  if (hasReturned) Object.values(parts).forEach(attempt);
}

/** @param {string} title @param {string} cause */
function showSilence(title, cause) {
  setReport(null);
  showVerdict("bad", title, [sentence(cause), ". ", state.heard > 0 && `The pool was last heard of on ${date(state.heard)}. `, "This page keeps trying."]);
  document.title = `${title} · peelfs`;
}

async function updatePools() {
  /** @type {Pool[] | null} */
  const pools = await ask("pools").catch(() => null);
  if (!pools) {
    show("pools");
    return showSilence("The server has gone", "`peelfs web` does not answer, so nothing is known of the pool");
  }
  const pool = pools.find(({ key }) => key === state.key) ?? pools[0];
  show("pools", pools.map(({ key, mountpoint, report }) =>
    el("a", { href: `?pool=${key}`, "aria-current": key === pool.key ? "page" : null, title: verdict(report)[1] },
      pools.length > 1 && swatch(verdict(report)[0]), mountpoint)));
  if (!pool) return showSilence("No pool", "none is mounted by the user who runs `peelfs web`");
  if (pool.key !== state.key) Object.assign(state, { key: pool.key, report: null, heard: 0, intervals: [], lastInterval: 0 });
  if (!pool.report) return showSilence("The daemon has gone, or does not answer", pool.error ?? "");
  setReport(pool.report);
  showHealth(pool.report);
  showBackups(pool.report.status);
  showDisks(pool.report, state.intervals.at(-1));
  document.title = printable(`${verdict(pool.report)[1]} · ${pool.mountpoint} · peelfs`);
}

/** The parts that have requests of their own. */
const parts = {
  async io() {
    const after = state.lastInterval;
    const { last, intervals } = await ask("io", `&after=${after}`);
    if (after !== state.lastInterval) return;
    const all = [...(last < after ? [] : state.intervals), ...intervals];
    state.intervals = all.filter(({ time }) => Math.abs(all.at(-1).time - time) <= SPAN);
    state.lastInterval = last;
    showPlots(state.intervals);
  },
  async history() {
    showHistory(await ask("history"), state.report?.status.disks ?? []);
  },
  async usage() {
    showSpace(await ask("usage"));
  },
  async peel() {
    const chosen = () => [...state.chosen].join(",");
    const asked = chosen();
    const peeling = await ask("peel", `&lose=${asked}`);
    // The answer to a later choice may have come first.
    if (asked === chosen()) showLayout(peeling, state.report?.status.disks ?? []);
  },
};

/** A part that fails is asked again in its turn, and `updatePools` tells if the server has gone. @param {() => Promise<void>} update */
const attempt = (update) => update().catch((error) => console.warn(error));

/** @param {() => Promise<void>} update @param {number} period @param {() => boolean} isWanted */
async function repeat(update, period, isWanted) {
  for (;;) {
    if (isWanted()) await attempt(update);
    await new Promise((resolve) => setTimeout(resolve, period));
  }
}

/** @param {Set<string>} set @param {string} item */
const toggle = (set, item) => set.delete(item) || set.add(item);

document.addEventListener("click", ({ target }) => {
  const control = target instanceof Element && target.closest("[data-disk], [data-fold]");
  if (!control || control.getAttribute("aria-disabled") === "true") return;
  const [disk, list] = [control.getAttribute("data-disk"), control.getAttribute("data-fold")];
  if (disk) {
    toggle(state.chosen, disk);
    attempt(parts.peel);
  } else if (list) {
    toggle(unfolded, list);
    attempt(list === "failures" ? parts.history : parts.usage);
  }
});
byId("plotted").addEventListener("change", () => showPlots(state.intervals));
addEventListener("resize", () => showPlots(state.intervals));

// A tab in the background keeps only its title up to date.
repeat(updatePools, PERIODS.pools, () => true);
for (const [name, update] of Object.entries(parts)) {
  repeat(update, PERIODS[/** @type {keyof parts} */ (name)], () => state.report !== null && !document.hidden);
}
