// What takes the space: folders and snapshots.

import { bar, count, date, el, foldable, note, pair, roughly, sentence, show, size } from "./dom.js";

/** @typedef {{name: string, files: number, bytes: number, quota_bytes: number | null}} Folder */
/** @typedef {{name: string, created: number, held: boolean, unique_bytes: number, cumulative_bytes: number}} Snapshot */
/** @typedef {{age: number, folders: Folder[], other_folders: number, other_bytes: number, snapshots: Snapshot[]}} Usage */

/** @param {Usage | {error: string}} usage */
export function showSpace(usage) {
  if ("error" in usage) return ["folders", "snapshots"].forEach((id) => show(id, note(sentence(usage.error), ".")));
  const { folders, snapshots, other_folders, other_bytes, age } = usage;
  const largest = Math.max(1, ...folders.map((folder) => folder.bytes));
  /** `files` counts the folder itself too. @param {Folder} folder */
  const folderRow = ({ name, files, bytes, quota_bytes }) =>
    el("li", "",
      pair([name === "." ? el("i", "", "outside any folder") : el("bdi", "", `${name}/`), " ", el("small", "", count(files - 1, "item"))],
        [size(bytes), quota_bytes !== null && el("small", "", ` / quota ${size(quota_bytes)}`)]),
      bar([bytes / largest, quota_bytes !== null && bytes >= 0.9 * quota_bytes ? "warning" : "users"]));
  show("folders",
    foldable("folders", folders, folderRow),
    other_folders > 0 && note(`${count(other_folders, "smaller folder")} have ${size(other_bytes)} in all.`),
    age >= 60 && note(`Counted ${roughly(age)} ago.`));

  const most = Math.max(1, snapshots.at(-1)?.cumulative_bytes ?? 0);
  /** @param {Snapshot} snapshot */
  const snapshotRow = ({ name, created, held, unique_bytes, cumulative_bytes }) =>
    el("li", "",
      pair([el("bdi", "", name), " ", el("small", "", date(created), held && ", held")],
        [size(unique_bytes), el("small", "", ` / ${size(cumulative_bytes)}`)]),
      bar([unique_bytes / most, "users"], [(cumulative_bytes - unique_bytes) / most, "other"]));
  show("snapshots", snapshots.length
    ? [note("What deleting each would free: alone / with all older ones."), foldable("snapshots", [...snapshots].reverse(), snapshotRow)]
    : note("There is no snapshot."));
}
