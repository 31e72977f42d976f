// The panel's report on the photo in view: its verdict, message, progress and figures, and saving it.

import { $, clearErrors, element, setText, showError } from "./dom.js";
import { before } from "./layers.js";
import { address, request } from "./server.js";
import { currentIndex, currentRow, details, local, onChange, shoot } from "./store.js";
import { send } from "./sync.js";
import { gain, isBusy, isChanged, isFinished, verdict } from "./verdicts.js";

const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function messageOf(photo) {
  if (photo.status === "waiting") return "Another photo is being restored.";
  if (photo.status === "running") return `${capitalised(photo.stage)}…`;
  return photo.error ?? capitalised(photo.message?.replace(/^Unchanged: /, "") ?? "");
}

function showHeader(row) {
  const size = before.overview.picture && `${local.view.width} × ${local.view.height} pixels`;
  const place = shoot.photos.length > 1 && `${currentIndex() + 1} of ${shoot.photos.length}`;
  setText($("name"), row.name);
  setText($("dimensions"), [place, size].filter(Boolean).join(" · "));
}

function showProgress(photo) {
  $("cancel").hidden = $("progress").hidden = photo.status !== "running";
  $("restore").hidden = photo.status === "running" || isFinished(photo);
  setText($("restore"), isBusy(photo) ? "Restore now" : "Try again");
  if (photo.total) Object.assign($("progress"), { max: photo.total, value: photo.done });
  else $("progress").removeAttribute("value");
}

function showFigures(photo) {
  for (const layer of ["blur", "confidence"]) {
    const isShown = isChanged(photo) && photo.figures.includes(layer);
    const source = address("/picture", { photo: photo.id, layer, run: photo.run });
    $(`${layer}-figure`).hidden = !isShown;
    if (isShown && $(layer).getAttribute("src") !== source) $(layer).src = source;
  }
  $("confidence-figure").title = `White where the result is trusted: ${Math.round(100 * photo.confidence)}% on average`;
}

function showReport(photo) {
  $("verdict").className = `verdict ${photo.status}`;
  setText($("verdict"), verdict(photo));
  setText($("gain"), gain(photo) && `${gain(photo)} expected`);
  setText($("message"), messageOf(photo));
  if ($("notes").textContent !== photo.notes.join("")) {
    $("notes").replaceChildren(...photo.notes.map((textContent) => element("li", { textContent })));
  }
  $("controls").hidden = before.overview.hasFailed;
  $("outcome").hidden = !isFinished(photo);
  $("save").classList.toggle("main", shoot.photos.length === 1);
  setText($("command"), photo.command ?? "");
}

/** Download the result. It is fetched first, so that an error shows as a message and not as a broken file. */
async function save() {
  const { id, output } = details();
  clearErrors();
  Object.assign($("save"), { disabled: true, textContent: "Saving…" });
  try {
    await send("/choose", { photo: id });  // This waits until the server has every earlier choice.
    const href = URL.createObjectURL(await (await request("/save", { photo: id })).blob());
    element("a", { href, download: output }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    showError(error.message);
  }
  Object.assign($("save"), { disabled: false, textContent: "Save this photo" });
}

$("restore").onclick = () => send("/restore", { photo: local.photo });
$("cancel").onclick = () => send("/cancel", { photo: local.photo });
$("save").onclick = save;

onChange(() => {
  if (currentRow()) showHeader(currentRow());
  if (!details()) return;
  $("panel").hidden = false;
  showReport(details());
  showProgress(details());
  showFigures(details());
});
