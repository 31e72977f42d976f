// The page's state. Other modules read it, change it, and redraw themselves whenever `changed` is called.

/** What the server last said: a row for each photo, the details of the current one, and the export. */
export const shoot = { photos: [], current: null, export: null };

/** What belongs to this tab alone. It is kept over a reload. */
export const local = {
  photo: "",
  selection: [],
  split: 50,
  onlyKept: false,
  // x and y are the photo's point at the middle of the canvas, and zoom is the screen pixels to one pixel of the photo.
  view: { x: 0, y: 0, zoom: 1, isFitted: true, width: 0, height: 0 },
  ...JSON.parse(sessionStorage.getItem("local")),
};

/** The choices that the user is still making, by dragging a slider or a region. */
export const draft = { choices: {} };

const listeners = [];

export const onChange = (listener) => listeners.push(listener);

export function changed() {
  for (const listener of listeners) listener();
}

export const currentIndex = () => shoot.photos.findIndex(({ id }) => id === local.photo);

/** Return the filmstrip's row for the photo in view, or undefined. */
export const currentRow = () => shoot.photos[currentIndex()];

/** Return the details of the photo in view, or null in the moment before the server has sent them. */
export const details = () => (shoot.current?.id === local.photo ? shoot.current : null);

/** Return the choices for the photo in view as the controls show them, or null. */
export const choices = () => details() && { ...details().choices, ...draft.choices };

for (const leaving of ["pagehide", "visibilitychange"]) {
  addEventListener(leaving, () => sessionStorage.setItem("local", JSON.stringify(local)));
}
