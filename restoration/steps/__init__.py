"""Preprocessing steps. Each changes the data before the solve, and undoes or completes that change afterwards."""

# The keys are the names in the records of tiled jobs, so they must never change.
STEPS = {
    "impulses": "restoration.steps.impulses:Impulses",
    "defects": "restoration.steps.defects:Defects",
    "bars": "restoration.steps.frame:Bars",
    "overlay": "restoration.steps.overlay:Overlay",
    "reduced": "restoration.steps.frame:Reduced",
    "stripes": "restoration.steps.detector:Stripes",
    "clipped": "restoration.steps.light:Clipped",
    "fading": "restoration.steps.detector:Fading",
    "backdrop": "restoration.steps.backdrop:Backdrop",
    "mosaic": "restoration.steps.mosaic:Mosaic",
    "residual": "restoration.steps.residual:KeptResidual",
    "flux": "restoration.steps.residual:KeptFlux",
    "resolution": "restoration.steps.resolution:Resolution",
    "sky": "restoration.steps.sky:Sky",
    "stars": "restoration.steps.stars:Stars",
    "streaks": "restoration.steps.streaks:Streaks",
    "glare": "restoration.steps.glare:Glare",
    "dark halos": "restoration.steps.halos:DarkHalos",
    "colour blur": "restoration.steps.colour_blur:ColourBlur",
    "spared": "restoration.steps.still:Spared",
    "still": "restoration.steps.still:Still",
}
