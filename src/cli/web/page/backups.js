// The pool's backups, and the backup that it is itself.

import { bar, date, el, note, pair, sentence, show, size } from "./dom.js";

/** @typedef {Record<string, any>} Backup One of `backups` in `peelfs status --json`. */

/** The class for the colour of each state, and its words. @type {Record<string, [string, string]>} */
const STATES = { ok: ["good", "succeeded"], running: ["", "running"], overdue: ["warning", "overdue"], failed: ["bad", "failed"] };

/** @param {Backup} backup */
function target({ target, state, snapshot, last_success, sent_bytes, last_verified, error, done_bytes, total_bytes }) {
  const [colour, words] = STATES[state] ?? ["", state];
  return el("li", "",
    pair(["To ", el("b", "", el("bdi", "", target))], el("span", `badge ${colour}`, words)),
    state === "running" && [bar([done_bytes / total_bytes, "users"]), note(`${size(done_bytes ?? 0)} of ${size(total_bytes ?? 0)}`)],
    el("p", "", last_success === null ? "None has ended yet." : `The last ended on ${date(last_success)}, and sent ${size(sent_bytes)}.`),
    error && el("p", "", sentence(error), "."),
    note(snapshot !== null && `It has the snapshot ${snapshot}. `,
      last_verified === null ? "The two have never been compared." : `The two were compared on ${date(last_verified)}.`));
}

/** @param {{snapshot: string | null, created: number | null, unfinished: boolean}} replica */
function received({ snapshot, created, unfinished }) {
  const shown = snapshot === null || created === null ? "No snapshot has arrived yet." : `It shows the snapshot ${snapshot} of ${date(created)}.`;
  return el("li", "", el("b", "", "This pool is a backup of another"), el("p", "", shown, unfinished && " It has a part of the next."));
}

/** @param {import("./health.js").Status} status */
export function showBackups({ backups, replica }) {
  const items = [...(replica ? [received(replica)] : []), ...backups.map(target)];
  const none = note(sentence("This pool has none, and redundancy is no backup. To make one: `peelfs backup MOUNTPOINT [HOST:]TARGET`"));
  show("backup-list", items.length ? el("ul", "list", items) : none);
}
