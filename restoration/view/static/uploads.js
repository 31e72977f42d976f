// Adding photos to the filmstrip, from the file picker or by dropping files or a folder on the page.

import { $, clearErrors, showError } from "./dom.js";
import { request } from "./server.js";
import { refresh, show } from "./sync.js";

const LARGEST_UPLOAD = 2 ** 30;
const byName = new Intl.Collator(undefined, { numeric: true });

/** Send one file, and return the id of its photo. */
async function upload(file) {
  if (file.size > LARGEST_UPLOAD) throw new Error(`${file.name} is larger than the 1 GiB that the page takes; use osga restore.`);
  return (await (await request("/upload", { name: file.name }, { method: "POST", body: file })).json()).id;
}

/** Send the files one by one, and show the first that opens. A bad file gets a message, and the others go on. */
async function uploadAll(files) {
  clearErrors();
  let isFirst = true;
  for (const [index, file] of files.toSorted((one, other) => byName.compare(one.name, other.name)).entries()) {
    Object.assign($("uploading"), { hidden: false, textContent: `Adding ${index + 1} of ${files.length}…` });
    try {
      const id = await upload(file);
      if (isFirst) show(id);
      else refresh();
      isFirst = false;
    } catch (error) {
      showError(error.message);
    }
  }
  $("uploading").hidden = true;
}

/** Return the files in a dropped folder, without hidden ones or those in its subfolders. */
async function filesIn(folder) {
  const reader = folder.createReader(), entries = [];
  for (let batch; (batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length;) entries.push(...batch);
  const shown = entries.filter((entry) => entry.isFile && !entry.name.startsWith("."));
  return Promise.all(shown.map((entry) => new Promise((resolve, reject) => entry.file(resolve, reject))));
}

function droppedFiles({ items }) {
  const files = [...items].filter(({ kind }) => kind === "file");
  return Promise.all(files.map((item) => (item.webkitGetAsEntry()?.isDirectory ? filesIn(item.webkitGetAsEntry()) : item.getAsFile())));
}

$("open").onclick = () => $("file").click();
$("file").onchange = () => {
  uploadAll([...$("file").files]);
  $("file").value = "";
};
document.ondragover = (event) => {
  event.preventDefault();
  $("stage").classList.add("dropping");
};
document.ondragleave = () => $("stage").classList.remove("dropping");
document.ondrop = (event) => {
  event.preventDefault();
  document.ondragleave();
  droppedFiles(event.dataTransfer).then((files) => uploadAll(files.flat()), (error) => showError(error.message));
};
