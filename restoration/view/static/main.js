// Starts the page. Each module below connects its own controls, and redraws its own part when the store changes.

import "./layers.js";  // This is first, because the others read the pictures and the size that it sets.
import "./stage.js";
import "./pointer.js";
import "./panel.js";
import "./controls.js";
import "./regions.js";
import "./review.js";
import "./filmstrip.js";
import "./uploads.js";
import "./export.js";
import "./keys.js";
import { refresh } from "./sync.js";

addEventListener("pageshow", refresh);
