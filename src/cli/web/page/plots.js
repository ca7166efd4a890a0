// The plots of rate and latency.

import { byId, diskColour, el, millis, shortPath, show, size, swatch } from "./dom.js";

/** @typedef {import("./dom.js").Content} Content */
/** @typedef {{read_bytes: number, written_bytes: number, calls: number, latency_ms: number, queue: number}} Load */
/** @typedef {Load & {id: string, path: string, state: string, oldest_call_ms: number, classes: Record<string, Load>}} DiskLoad */
/** @typedef {{time: number, seconds: number, disks: DiskLoad[]}} Interval A line of `peelfs iostat --json`. */

/** The seconds that a plot shows. */
export const SPAN = 120;
const CLASSES = ["users", "rebuild", "scrub", "compaction"];
const [HEIGHT, LEFT, TOP, BOTTOM] = [170, 68, 10, 22];

/** The axes of one plot, at the width that its figure has now. */
class Frame {
  /** @param {string} id @param {number} now */
  constructor(id, now) {
    this.id = id;
    this.now = now;
    this.width = Math.max(200, byId(id).clientWidth);
  }

  /** @param {number} time */
  x(time) {
    return (LEFT + (this.width - LEFT - 2) * Math.max(0, 1 - (this.now - time) / SPAN)).toFixed(1);
  }

  /** @param {number} share Of the height. */
  y(share) {
    return (TOP + (HEIGHT - TOP - BOTTOM) * (1 - share)).toFixed(1);
  }

  /**
   * @param {string} caption
   * @param {string[]} ticks The labels of lines at even heights, from the bottom.
   * @param {Content} shapes
   * @param {[string, string, string][]} legend The colour, name and newest figure of each shape.
   */
  show(caption, ticks, shapes, legend) {
    const grid = ticks.map((label, at) => {
      const y = this.y(at / (ticks.length - 1));
      return [el("line", { x1: LEFT, x2: this.width, y1: y, y2: y }), el("text", { x: LEFT - 6, y, dy: 4, "text-anchor": "end" }, label)];
    });
    const times = [["2 min ago", "start"], ["1 min ago", "middle"], ["now", "end"]].map(([label, anchor], at) =>
      el("text", { x: this.x(this.now - SPAN + (at * SPAN) / 2), y: HEIGHT - 6, "text-anchor": anchor }, label));
    show(this.id,
      el("figcaption", "", caption),
      el("svg", { class: "plot", height: HEIGHT, role: "img", "aria-label": `${caption}. The newest figures follow.` }, grid, times, shapes),
      el("ul", "legend", legend.map(([colour, name, figure]) => el("li", "", swatch(colour), `${name} `, el("small", "", figure)))));
  }
}

/** @param {Frame} frame @param {Interval[]} intervals @param {(disk: DiskLoad) => boolean} isChosen */
function showRate(frame, intervals, isChosen) {
  /** For each interval, the bytes a second of each class. */
  const rates = intervals.map(({ disks, seconds }) =>
    CLASSES.map((name) =>
      disks.filter(isChosen).reduce((sum, { classes }) => sum + classes[name].read_bytes + classes[name].written_bytes, 0) / seconds));
  /** @param {number[]} all @param {number} classes */
  const stacked = (all, classes) => all.slice(0, classes).reduce((sum, rate) => sum + rate, 0);
  const peak = Math.max(2 ** 20, ...rates.map((all) => stacked(all, CLASSES.length)));
  const power = 2 ** Math.ceil(Math.log2(peak));
  const top = peak <= 0.75 * power ? 0.75 * power : power;
  const areas = CLASSES.map((name, at) => {
    // Each interval is a step of its own, so a time without samples stays empty.
    const steps = intervals.map(({ time, seconds }, step) => {
      const [low, high] = [at, at + 1].map((classes) => frame.y(stacked(rates[step], classes) / top));
      const last = intervals[step - 1]?.time ?? 0;
      const start = Math.abs(time - seconds - last) < 0.5 ? last : time - seconds;
      return low === high ? "" : `M${frame.x(start)} ${low}V${high}H${frame.x(time)}V${low}Z`;
    });
    return el("path", { class: `area ${name}`, d: steps.join("") });
  });
  const ticks = [0, top / 2, top].map((rate) => (rate ? `${size(rate).replace(".0", "")}/s` : "0"));
  frame.show("Read and written, by work", ticks, areas, CLASSES.map((name, at) => [name, name, `${size(rates.at(-1)?.[at] ?? 0)}/s`]));
}

/** A call that hangs has no latency yet, so its age stands in. @param {DiskLoad | undefined} disk @returns {number | null} */
function latency(disk) {
  if (disk && disk.oldest_call_ms >= 1000) return Math.max(disk.oldest_call_ms, disk.latency_ms);
  return disk?.calls ? disk.latency_ms : null;
}

/** @param {Frame} frame @param {Interval[]} intervals @param {DiskLoad[]} all @param {(disk: DiskLoad) => boolean} isChosen */
function showLatency(frame, intervals, all, isChosen) {
  const disks = all.filter(isChosen);
  const series = disks.map(({ id }) => intervals.map((interval) => latency(interval.disks.find((disk) => disk.id === id))));
  const powers = series.flat().flatMap((ms) => (ms === null ? [] : [Math.log10(Math.max(0.01, ms))]));
  const high = Math.ceil(powers.reduce((most, power) => Math.max(most, power), 1));
  const low = Math.floor(powers.reduce((least, power) => Math.min(least, power), high - 2));
  const lines = series.map((values, at) => {
    const points = values.map((ms, step) => {
      if (ms === null) return "";
      const place = `${frame.x(intervals[step].time)} ${frame.y((Math.log10(Math.max(0.01, ms)) - low) / (high - low))}`;
      // A lone point shows as the round end of a line without length.
      return (values[step - 1] ?? null) === null ? `M${place}h0` : `L${place}`;
    });
    return el("path", { class: `line ${diskColour(all, disks[at].id)}`, d: points.join("") });
  });
  const ticks = Array.from({ length: high - low + 1 }, (_, at) => (low + at < 3 ? `${Number(`1e${low + at}`)} ms` : `${10 ** (low + at - 3)} s`));
  frame.show("Latency, by disk", ticks, lines, disks.map((disk) => {
    const ms = latency(disk);
    return [diskColour(all, disk.id), shortPath(all, disk.path), ms === null ? "–" : millis(ms)];
  }));
}

/** @param {Interval[]} intervals The oldest first. */
export function showPlots(intervals) {
  const { time, disks } = intervals.at(-1) ?? { time: 0, disks: [] };
  show("plotted", el("option", { value: "" }, "all disks"), disks.map((disk) => el("option", { value: disk.id }, disk.path)));
  const chosen = /** @type {HTMLSelectElement} */ (byId("plotted")).value;
  /** @param {DiskLoad} disk */
  const isChosen = (disk) => !chosen || disk.id === chosen;
  showRate(new Frame("rate", time), intervals, isChosen);
  showLatency(new Frame("latency", time), intervals, disks, isChosen);
}
