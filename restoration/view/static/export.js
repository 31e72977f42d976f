// Exporting the shoot: the dialog that starts it, and the line that reports on it.

import { $, clearErrors, setText, showError } from "./dom.js";
import { address } from "./server.js";
import { local, onChange, shoot } from "./store.js";
import { send } from "./sync.js";

let awaitsArchive = false, failuresShown = 0;

export function openExportDialog() {
  const count = (...decisions) => shoot.photos.filter(({ decision }) => decisions.includes(decision)).length;
  setText($("all-text"), `All that are not rejected (${count("keep", "undecided")})`);
  setText($("kept-text"), `Only those that are kept (${count("keep")})`);
  $("only-kept").disabled = !count("keep");
  $(local.onlyKept && count("keep") ? "only-kept" : "all-but-rejected").checked = true;
  setText($("folder-name"), shoot.export_folder ?? "");
  $("export-folder").hidden = $("to-folder").hidden = !shoot.export_folder;
  $("to-archive").classList.toggle("main", !shoot.export_folder);
  $("export-dialog").showModal();
  $(shoot.export_folder ? "to-folder" : "to-archive").focus();
}

async function start(asArchive) {
  clearErrors();
  local.onlyKept = $("only-kept").checked;
  if (!await send("/export", {}, { only_kept: local.onlyKept, as_archive: asArchive })) return;
  shoot.export = null;  // What the server said of an earlier export is out of date.
  awaitsArchive = asArchive;
  failuresShown = 0;
}

function report({ is_running, is_cancelled, is_archive, saved, total, failures }) {
  if (is_running) return `Exporting ${Math.min(saved + failures.length + 1, total)} of ${total}…`;
  if (is_cancelled && is_archive) return "The export was stopped";
  return `Exported ${saved} of ${total}`;
}

$("export").onclick = openExportDialog;
$("to-folder").onclick = () => start(false);
$("to-archive").onclick = () => start(true);
$("export-cancel").onclick = () => send("/export/cancel");
$("archive").href = address("/export/archive");

onChange(() => {
  const latest = shoot.export;
  $("export-status").hidden = !latest;
  $("export").disabled = Boolean(latest?.is_running);
  if (!latest) return;
  setText($("export-text"), report(latest));
  $("export-cancel").hidden = !latest.is_running;
  $("archive").hidden = !latest.has_archive;
  for (const failure of latest.failures.slice(failuresShown)) showError(`Not exported: ${failure}`);
  failuresShown = latest.failures.length;
  if (awaitsArchive && latest.has_archive) {
    awaitsArchive = false;
    $("archive").click();
  }
});
