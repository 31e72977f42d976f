"""The constants that several parts of blind deblurring share."""

# Rules about how much of the picture's area shows something use these five fractions. They serve for nothing else.
SMALL_AREA = 0.03  # Fraction. More than the networks' stray errors cover.
NOTICEABLE_AREA = 0.15  # Fraction. A part that a viewer would notice.
LARGE_AREA = 0.35  # Fraction. Enough that one kernel may explain the whole picture.
MOST_OF_AREA = 0.7  # Fraction. Clearly more than half.
NEARLY_WHOLE_AREA = 0.8  # Fraction. All but the flat areas, in which no blur shows.

KERNEL_ERROR = 0.007  # Fraction of the value range: the noise that a fitted kernel's errors amount to. See `Psf.error`.
SAME_KERNEL = 0.95  # Correlation. Two kernels that agree this well give the same restoration.
SLIGHT_BLUR = 5  # Pixels across. Any lens, or the scene's own softness, can pass for a blur of this size.
BRIGHT = 0.9  # Fraction of white. A brighter pixel may belong to a saturated highlight, even after blur and noise.
MAX_ITERATIONS = 40  # Steps of an inner solver. Its problem is small, or only a rough solution is needed.
TINY = 1e-9  # In any unit. It keeps a division or a logarithm finite on a blank image.
COLLAPSED = 0.5  # Fraction of a kernel's length. A refit that leaves less has shrunk the kernel to fit the noise.
# A picture whose 99.9th percentile is below `DARK` is brightened for the networks, which saw few such pictures.
DARK = 0.25  # Fraction of white. A night scene whose median is below it counts as dark.
NIGHT = 0.5  # Fraction of white. Below this median, what is clipped is a light. Above it, it is paper or sky.
