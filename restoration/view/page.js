"use strict";
const $ = (id) => document.getElementById(id);
const canvas = $("canvas"), pen = canvas.getContext("2d");
const token = new URLSearchParams(location.search).get("token");
const LARGEST_UPLOAD = 2 ** 30, MOST_ZOOM = 32, POLL_MS = 250, SETTLE_MS = 120;

// The server keeps a photo for each tab. The tab's id is in storage only while the page is away, so a reload finds
// its photo again, and a duplicated tab, which gets a copy of the storage, does not share it.
const tab = sessionStorage.getItem("tab") ?? crypto.randomUUID();

let state = {};  // What the server last said of this tab.
// x and y are the photo's point at the middle of the canvas, and zoom is the screen pixels to one pixel of the photo.
const view = { x: 0, y: 0, zoom: 1, isFitted: true };
// The loaded pictures by name, each as { image, box }. A detail is the visible part at full size, drawn over its overview.
let layers = {};
let pollTimer, detailTimer, lastAsked = 0;

// ---- Talking to the server

const amount = () => $("amount").value / 100;
const address = (path, query = {}) => `${path}?${new URLSearchParams({ token, tab, amount: amount(), ...query })}`;

function showError(text) {
  $("error").textContent = text ?? "";
  $("error").hidden = !text;
}

async function ask(path, query, body) {
  const number = ++lastAsked;
  try {
    const response = await fetch(address(path, query), { method: path === "/state" ? "GET" : "POST", body });
    const answer = await response.json();
    if (!response.ok) showError(answer.error);
    else if (number === lastAsked || path !== "/state") update(answer);
    return response.ok;
  } catch {
    showError("The page cannot reach osga view. Start it again, and open the address that it prints.");
    return false;
  } finally {
    clearTimeout(pollTimer);
    if (state.running) pollTimer = setTimeout(() => ask("/state"), POLL_MS);
  }
}

function load(name, layer, box) {
  const image = new Image(), owner = layers;
  image.onload = () => { owner[name] = { image, box }; draw(); };
  image.src = address("/picture", { layer, box, version: `${state.opened}.${state.started}` });
}

const whole = () => [0, 0, state.height, state.width];

function update(next) {
  const last = state;
  state = next;
  if (!state.name) return;
  const isNew = state.opened !== last.opened, isDone = "message" in state;
  if (isNew || state.started !== last.started) layers = isNew ? {} : { before: layers.before, beforeDetail: layers.beforeDetail };
  if (isNew) { showSettings(); fit(); }
  if (!layers.before && (isNew || state.started !== last.started)) load("before", "before", whole());
  if (state.preview && !last.preview && !isDone) load("after", "preview", state.preview);
  if (isDone && (!("message" in last) || state.started !== last.started)) showResult();
  if (!state.running && !isDone) delete layers.after;
  showPanel(isDone);
  draw();
}

// After a reload, the controls show the settings that gave the result.
function showSettings() {
  $("region").value = state.region?.join(", ") ?? "";
  if (state.noise_reduction) [$("luminance").value, $("colour").value] = state.noise_reduction;
  showNoiseReduction();
}

function showNoiseReduction() {
  for (const id of ["luminance", "colour"]) $(`${id}-text`).textContent = Number($(id).value).toFixed(1);
}

function showResult() {
  layers = { ...layers };  // A preview that is still on its way must not replace the result.
  if (!layers.before) load("before", "before", whole());
  load("after", "after", whole());
  loadDetails();
  const version = `${state.opened}.${state.started}`;
  $("blur").src = address("/picture", { layer: "blur", version });
  if (state.confidence !== null) $("confidence").src = address("/picture", { layer: "confidence", version });
}

function showPanel(isDone) {
  $("name").textContent = state.name;
  $("size").textContent = `${state.width} × ${state.height} pixels`;
  $("invitation").hidden = true;
  $("work").hidden = $("tools").hidden = false;
  const hadFocus = document.activeElement === $("cancel");
  $("cancel").hidden = $("progress").hidden = !state.running;
  if (hadFocus && !state.running) $("restore").focus();
  if (state.total) Object.assign($("progress"), { max: state.total, value: state.done });
  else $("progress").removeAttribute("value");
  const stage = state.stage && `${state.stage[0].toUpperCase()}${state.stage.slice(1)}…`;
  $("message").textContent = state.running ? stage : state.message ?? (state.started && !state.error ? "Cancelled." : "");
  $("notes").replaceChildren(...(state.notes ?? []).map((textContent) => Object.assign(document.createElement("li"), { textContent })));
  if (state.error) showError(state.error);
  $("outcome").hidden = !isDone;
  $("restore").classList.toggle("main", !isDone && !state.running);
  if (!isDone) return;
  $("findings").hidden = !state.changed;
  $("trust").hidden = state.confidence === null;
  $("confidence-text").textContent = `Confidence ${Math.round(100 * state.confidence)}%`;
  $("command").textContent = state.command;
}

function restore() {
  showError();
  const region = $("region").value.replaceAll(" ", "");
  return ask("/restore", { region, box: visible(), luminance: $("luminance").value, colour: $("colour").value });
}

async function upload(file) {
  if (!file) return;
  showError();
  if (file.size > LARGEST_UPLOAD) showError(`${file.name} is larger than the 1 GiB that the page takes; use osga restore.`);
  else if (await ask("/upload", { name: file.name }, file)) restore();
}

// ---- Drawing, zooming and panning

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const fitted = () => Math.min(canvas.width / state.width, canvas.height / state.height);
const toPhoto = (x, y) => [view.x + (x - canvas.width / 2) / view.zoom, view.y + (y - canvas.height / 2) / view.zoom];
const onCanvas = (event) => [event.offsetX * devicePixelRatio, event.offsetY * devicePixelRatio];

function boxBetween([x0, y0], [x1, y1]) {
  const top = clamp(Math.floor(Math.min(y0, y1)), 0, state.height - 1), left = clamp(Math.floor(Math.min(x0, x1)), 0, state.width - 1);
  const bottom = clamp(Math.ceil(Math.max(y0, y1)), top + 1, state.height), right = clamp(Math.ceil(Math.max(x0, x1)), left + 1, state.width);
  return [top, left, bottom - top, right - left];
}

const visible = () => boxBetween(toPhoto(0, 0), toPhoto(canvas.width, canvas.height));

function placeOf([top, left, height, width]) {
  return [canvas.width / 2 + (left - view.x) * view.zoom, canvas.height / 2 + (top - view.y) * view.zoom, width * view.zoom, height * view.zoom];
}

function drawLayer(target, name) {
  for (const layer of [layers[name], layers[`${name}Detail`]]) {
    if (!layer) continue;
    target.imageSmoothingEnabled = view.zoom < 2 || layer.image.width < layer.box[3];
    target.imageSmoothingQuality = "high";
    target.drawImage(layer.image, ...placeOf(layer.box));
  }
}

function draw() {
  pen.clearRect(0, 0, canvas.width, canvas.height);
  if (!state.name) return;
  drawLayer(pen, "before");
  $("before-tag").hidden = $("after-tag").hidden = !layers.after;
  $("after-tag").textContent = state.running ? "Preview" : "After";
  $("split").disabled = !layers.after;
  $("zoom").textContent = `${Math.round(100 * view.zoom)}%`;
  if (layers.after) {
    const split = Math.round(canvas.width * $("split").value / 100), after = new OffscreenCanvas(canvas.width, canvas.height);
    drawLayer(after.getContext("2d"), "after");
    after.getContext("2d").clearRect(0, 0, split, canvas.height);
    pen.globalAlpha = amount();
    pen.drawImage(after, 0, 0);
    pen.globalAlpha = 1;
    pen.fillStyle = "#fff";
    pen.fillRect(split - devicePixelRatio, 0, 2 * devicePixelRatio, canvas.height);
  }
  const region = $("region").value.split(",").map(Number);
  if (region.length === 4) {
    Object.assign(pen, { strokeStyle: "#6cb2ff", lineWidth: 2 * devicePixelRatio });
    pen.strokeRect(...placeOf(region));
  }
}

function loadDetails() {
  if (view.isFitted) return;
  load("beforeDetail", "before", visible());
  if ("message" in state) load("afterDetail", "after", visible());
}

function moveTo(x, y, zoom) {
  Object.assign(view, { x: clamp(x, 0, state.width), y: clamp(y, 0, state.height), zoom, isFitted: false });
  clearTimeout(detailTimer);
  detailTimer = setTimeout(loadDetails, SETTLE_MS);
  draw();
}

function fit() {
  Object.assign(view, { x: state.width / 2, y: state.height / 2, zoom: Math.min(fitted(), MOST_ZOOM), isFitted: true });
  draw();
}

function zoomBy(factor, [x, y] = [view.x, view.y]) {
  const zoom = clamp(view.zoom * factor, Math.min(fitted(), 1) / 2, MOST_ZOOM), kept = view.zoom / zoom;
  moveTo(x + (view.x - x) * kept, y + (view.y - y) * kept, zoom);
}

// ---- Mouse, keys and controls

function setSelecting(isOn) {
  $("drag").setAttribute("aria-pressed", isOn);
  canvas.classList.toggle("selecting", isOn);
}

canvas.onpointerdown = (down) => {
  if (!state.name) return;
  const start = toPhoto(...onCanvas(down)), isSelecting = down.shiftKey || canvas.classList.contains("selecting");
  const isOnSplit = layers.after && Math.abs(down.offsetX - canvas.clientWidth * $("split").value / 100) < 10;
  canvas.setPointerCapture(down.pointerId);
  canvas.onpointermove = (event) => {
    const now = toPhoto(...onCanvas(event));
    if (isSelecting) $("region").value = boxBetween(start, now).join(", ");
    else if (isOnSplit) $("split").value = 100 * event.offsetX / canvas.clientWidth;
    else moveTo(view.x + start[0] - now[0], view.y + start[1] - now[1], view.zoom);
    draw();
  };
  canvas.onlostpointercapture = () => {
    canvas.onpointermove = null;
    setSelecting(false);
  };
};

canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  if (state.name) zoomBy(2 ** (-event.deltaY / 300), toPhoto(...onCanvas(event)));
}, { passive: false });

canvas.onkeydown = (event) => {
  const pan = (x, y) => () => moveTo(view.x + 60 * x / view.zoom, view.y + 60 * y / view.zoom, view.zoom);
  const action = {
    ArrowLeft: pan(-1, 0), ArrowRight: pan(1, 0), ArrowUp: pan(0, -1), ArrowDown: pan(0, 1),
    "+": () => zoomBy(2), "=": () => zoomBy(2), "-": () => zoomBy(0.5), 0: fit, 1: () => zoomBy(1 / view.zoom),
  }[event.key];
  if (!action || !state.name || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  action();
};

$("zoom-in").onclick = () => zoomBy(2);
$("zoom-out").onclick = () => zoomBy(0.5);
$("actual").onclick = () => zoomBy(1 / view.zoom);
$("fit").onclick = fit;
$("split").oninput = $("region").oninput = draw;
$("region").onkeydown = (event) => { if (event.key === "Enter") restore(); };
$("drag").onclick = () => setSelecting(!canvas.classList.contains("selecting"));
$("amount").oninput = () => { $("amount-text").textContent = `${$("amount").value}%`; draw(); };
$("amount").onchange = () => ask("/state");
$("luminance").oninput = $("colour").oninput = showNoiseReduction;
$("restore").onclick = $("luminance").onchange = $("colour").onchange = restore;
$("cancel").onclick = () => ask("/cancel");
$("save").onclick = () => Object.assign(document.createElement("a"), { href: address("/save"), download: "" }).click();
$("open").onclick = () => $("file").click();
$("file").onchange = () => { upload($("file").files[0]); $("file").value = ""; };
document.ondragover = (event) => { event.preventDefault(); $("stage").classList.add("dropping"); };
document.ondragleave = () => $("stage").classList.remove("dropping");
document.ondrop = (event) => { event.preventDefault(); document.ondragleave(); upload(event.dataTransfer.files[0]); };

new ResizeObserver(() => {
  canvas.width = Math.max(canvas.clientWidth * devicePixelRatio, 1);
  canvas.height = Math.max(canvas.clientHeight * devicePixelRatio, 1);
  if (state.name && view.isFitted) fit();
  draw();
}).observe(canvas);

addEventListener("pagehide", () => {
  sessionStorage.setItem("tab", tab);
  navigator.sendBeacon(address("/close"));
});
addEventListener("pageshow", async () => {
  sessionStorage.removeItem("tab");
  await ask("/state");
  if (state.name && !state.started) restore();
});
