// The words for a photo's status and expected gain, which the filmstrip and the panel share.

const WORDS = {
  waiting: "Waiting",
  running: "Restoring…",
  cancelled: "Cancelled",
  failed: "Failed",
  unchanged: "Unchanged",
  restored: "Restored",
  merged: "Merged",
};

export const isBusy = ({ status }) => status === "waiting" || status === "running";

/** Return whether the photo has a result that differs from it. */
export const isChanged = ({ status }) => status === "restored" || status === "merged";

export const isFinished = (row) => isChanged(row) || row.status === "unchanged";

export const verdict = ({ status, frames }) => (status === "running" && frames > 1 ? "Merging…" : WORDS[status]);

/** Return the expected gain, such as "+3.2 dB", or "" if there is no prediction or no change. */
export function gain(row) {
  if (!isChanged(row) || row.expected_gain === null) return "";
  return `${row.expected_gain < 0 ? "−" : "+"}${Math.abs(row.expected_gain).toFixed(1)} dB`;
}
