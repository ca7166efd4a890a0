// The pool's state, what to do about it, and its disks.

import { bar, count, date, diskColour, el, millis, note, pair, roughly, sentence, show, size, swatch } from "./dom.js";

/** @typedef {import("./plots.js").Interval} Interval */
/** @typedef {import("./dom.js").Content} Content */
/** @typedef {Record<string, any>} Status What `peelfs status --json` prints. */
/** @typedef {{status: Status, damaged: number, headline: string, facts: [string, string][], conditions: string[]}} Report */

/** The lines of `peelfs status` that have a place of their own on the page. */
const SHOWN_ELSEWHERE = ["space", "backup", "replica"];

/** @param {Report | null} report @returns {[string, string]} A class for its colour, and its state in a word or two. */
export function verdict(report) {
  if (!report) return ["bad", "No answer"];
  if (report.status.state === "data-loss") return ["bad", "Data loss"];
  if (report.status.state === "degraded") return ["warning", "Degraded"];
  return report.status.risks.length ? ["warning", "Needs attention"] : ["good", "Healthy"];
}

/** @param {string} colour @param {string} title @param {Content} detail */
export function showVerdict(colour, title, detail) {
  show("verdict", el("div", `verdict ${colour}`, el("h2", "", title), el("p", "", detail)));
}

/** @param {string} title @param {string} tag @param {Content[]} items @param {string} colour */
function titled(title, tag, items, colour = "") {
  return items.length > 0 && el("div", colour, el("h3", "", title), el(tag, "", items.map((item) => el("li", "", item))));
}

/** @param {Status} status */
function fill({ capacity, snapshots }) {
  const [used, total, held] = [capacity.used_bytes, capacity.total_bytes, snapshots.held_stored_bytes ?? 0];
  const share = total ? used / total : 1;
  const inSnapshots = held > 0 && el("small", "", `, of which ${size(held)} only in snapshots`);
  return el("div", "",
    pair([`${size(used)} of ${size(total)} used`, inSnapshots], `${Math.floor(100 * share)}%`),
    bar([(used - held) / total, share >= 0.9 ? "warning" : "users"], [held / total, "other"]));
}

/** @param {{job: string, done_bytes: number, total_bytes: number, seconds_left: number | null}} job */
function progress({ job, done_bytes, total_bytes, seconds_left }) {
  const share = done_bytes / Math.max(1, total_bytes);
  const left = seconds_left === null ? "" : `about ${roughly(seconds_left)} left`;
  return el("div", "job",
    pair([el("b", "", sentence(job)), ` ${Math.floor(100 * share)}% of ${size(total_bytes)}`], left),
    bar([share, job === "scrub" ? "scrub" : "rebuild"]));
}

/** @param {Report} report */
export function showHealth(report) {
  const { status, damaged, headline, facts } = report;
  showVerdict(...verdict(report), sentence(headline.replace(/^(healthy|degraded|data loss): /, "")));
  const unnamed = damaged - status.damaged_files.length;
  const files = [...status.damaged_files, ...(unnamed ? [sentence(`and ${unnamed} more, which \`peelfs status\` lists`)] : [])];
  show("advice",
    fill(status),
    el("div", { hidden: status.jobs.length ? null : "" }, status.jobs.map(progress)),
    titled("What to do", "ol", status.actions.map((/** @type {{text: string}} */ action) => sentence(action.text))),
    titled("Waiting", "ul", status.waiting.map(sentence), "warning"),
    titled("Warnings", "ul", status.warnings.map(sentence), "warning"),
    titled("Damaged files", "ul", files));
  const lines = facts.filter(([label]) => !SHOWN_ELSEWHERE.includes(label));
  show("facts", lines.map(([label, text]) => [el("dt", "", label), el("dd", "", text)]));
}

/** @param {Record<string, any>} disk One of the status. @returns {Content} */
function troubles(disk) {
  const counts = { "read error": disk.read_errors, "write error": disk.write_errors, "checksum error": disk.checksum_errors, stall: disk.stalls };
  const words = Object.entries(counts).filter(([, number]) => number > 0).map(([noun, number]) => count(number, noun));
  if (disk.behind_bytes) words.push(`${size(disk.behind_bytes)} to rebuild`);
  if (disk.fault) words.push(disk.fault);
  return words.length > 0 && el("p", "", el("small", "badge warning", words.join(", ")));
}

/** @param {Record<string, any>} smart */
function smartLine(smart) {
  const signs = Object.entries(smart.signs).filter(([, number]) => number > 0).map(([name, number]) => `${name.replaceAll("_", " ")}: ${number}`);
  if (smart.passed === false) signs.unshift("failed");
  const parts = [
    `SMART ${signs.join(", ") || "passed"}`,
    smart.temperature_celsius !== null && `${smart.temperature_celsius} °C`,
    smart.power_on_hours !== null && `run for ${roughly(3600 * smart.power_on_hours)}`,
  ];
  return el("p", { class: "note", title: `/dev/${smart.device}, read ${date(smart.checked)}` }, parts.filter(Boolean).join(" · "));
}

/** @param {Record<string, any>} disk @param {string} colour */
function diskFill({ size_bytes: total, free_bytes: free, shard_bytes, behind_bytes }, colour) {
  if (!total) return el("div", "note", `${size(shard_bytes)} of shards belong on it`);
  const [used, shards] = [total - free, Math.min(shard_bytes - behind_bytes, total - free)];
  return el("div", { title: `${size(shards)} of shards, and ${size(used - shards)} of metadata, reserve and other files` },
    pair(el("small", "", `${size(free)} free of ${size(total)}`), el("small", "", `${Math.floor((100 * used) / total)}%`)),
    bar([shards / total, colour], [(used - shards) / total, "other"]));
}

/** @param {Interval | undefined} interval @param {string} id */
function diskLoad(interval, id) {
  const load = interval?.disks.find((disk) => disk.id === id && disk.state !== "missing");
  if (!interval || !load) return el("dl", "");
  /** @param {number} bytes */
  const rate = (bytes) => (bytes ? `${size(bytes / interval.seconds)}/s` : "–");
  const isWaiting = load.oldest_call_ms >= Math.max(1000, load.latency_ms);
  const latency = isWaiting ? `> ${millis(load.oldest_call_ms)}` : load.calls ? millis(load.latency_ms) : "–";
  const figures = { read: rate(load.read_bytes), written: rate(load.written_bytes), queue: load.queue.toFixed(1), latency };
  return el("dl", "", Object.entries(figures).map(([name, figure]) => el("div", "", el("dt", "", name), el("dd", "", figure))));
}

/** @param {Report} report @param {Interval | undefined} interval The newest. */
export function showDisks({ status, conditions }, interval) {
  /** @param {Record<string, any>} disk @param {number} at */
  const row = (disk, at) => {
    const colour = diskColour(status.disks, disk.id);
    const tone = conditions[at] === "online" ? "good" : disk.state === "online" || disk.offline ? "warning" : "bad";
    /** @param {{model: string | null, serial: string | null}} drive */
    const nameplate = ({ model, serial }) => note([model, serial && `serial ${serial}`].filter(Boolean).join(", "));
    return el("li", "disk",
      el("div", "",
        pair([swatch(colour), el("b", { title: `id ${disk.id}` }, disk.path)], el("span", `badge ${tone}`, conditions[at])),
        el("div", "about", disk.drives.map(nameplate), disk.smart.map(smartLine), troubles(disk))),
      diskFill(disk, colour),
      diskLoad(interval, disk.id));
  };
  show("disk-list", el("ul", "disks", status.disks.map(row)));
}
