"""Changes to the data before the solve, each with what undoes it afterwards."""

# By the name that a job's record gives them.
STEPS = {
    "impulses": "restoration.steps.impulses:Impulses",
    "defects": "restoration.steps.defects:Defects",
    "bars": "restoration.steps.frame:Bars",
    "overlay": "restoration.steps.overlay:Overlay",
    "reduced": "restoration.steps.frame:Reduced",
    "stripes": "restoration.steps.detector:Stripes",
    "fading": "restoration.steps.detector:Fading",
    "backdrop": "restoration.steps.sky:Backdrop",
    "sky": "restoration.steps.sky:Sky",
    "streaks": "restoration.steps.streaks:Streaks",
    "glare": "restoration.steps.glare:Glare",
    "spared": "restoration.steps.still:Spared",
    "still": "restoration.steps.still:Still",
}
