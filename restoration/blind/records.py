"""The records that pass from one stage of blind deblurring to the next. None of them ever changes."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import Window
from restoration.choose.plan import Plan
from restoration.psf.kernel import Psf
from restoration.steps.base import Step


class Kind(Enum):
    """The families of hypotheses. Each goes wrong in its own way, so the gain predictor is told which it sees."""

    DEFOCUS = auto()  # One round kernel.
    PARAMETRIC = auto()  # One kernel of a motion with few parameters, such as a straight line.
    SHAKE = auto()  # One kernel of any shape.
    ROTATION = auto()  # A PSF field that was fitted to the whole frame.
    MAP = auto()  # A PSF field whose nodes the blur classifier has read.
    OBJECT = auto()  # The blur of one object, with a step that protects the background.


class Transfer(Enum):
    """What is left to do about the transfer function, which decides whether the blur acted on linear values."""

    TEST = auto()  # The PSF suits linear and encoded values alike, so a test decides.
    TEST_AND_REFIT = auto()  # The PSF was fitted to encoded values, and must be fitted again to suit linear ones.
    KEEP = auto()  # A kernel was fitted to each kind of values, so choosing the kernel has decided it.


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One blur that the photo may have."""

    psf: Psf  # In pixels of `Evidence.image`.
    kind: Kind
    description: str  # It completes the message "Removed …", and gives sizes in the photo's own pixels.
    motion: tuple[float, float] | None = None  # A straight line's length in the photo's pixels, and its degrees.
    steps: tuple[Step, ...] = ()  # Steps that its plan needs.
    gamma: str | float | None = None  # The transfer function, if the PSF was fitted to linear values.
    transfer: Transfer = Transfer.TEST
    is_refined: bool = False  # Whether the PSF was fitted to the picture's texture as well as to its edges.
    support: float = 0.0  # See `Spectrum.support`. Scoring measures it.


class ExpectedGain(NamedTuple):
    """The gains in PSNR, in dB, that the gain predictor expects of a result."""

    median: float  # Of deblurring, over the photo after any denoising. Trials are ranked by it.
    # The share of the result's change that is best applied. Under a doubtful PSF, a part gains more than the whole.
    share: float
    cautious: float  # With that share, most such results gain at least this. Solved plans are ranked by it.
    in_all: float  # With that share, the median gain of denoising and deblurring together, over the input.


@dataclass(frozen=True, eq=False)
class Screened:
    """A uniform hypothesis with the median gains in dB of its untuned trials. A trial that was not run has None."""

    hypothesis: Hypothesis
    full_size: float | None = None
    half_size: float | None = None


@dataclass(frozen=True, eq=False)
class Tuned:
    """A hypothesis with a complete plan."""

    hypothesis: Hypothesis
    plan: Plan
    gain: float  # The median gain in dB on the most informative crop.


class Scores(NamedTuple):
    """The scores so far. Estimators may start from them, and selection decides on them."""

    screened: tuple[Screened, ...] = ()
    winner: Hypothesis | None = None  # The best uniform hypothesis, once screening is over and if there is one.
    tuned: tuple[Tuned, ...] = ()


class View(NamedTuple):
    """The part of the photo on which plans are solved and compared."""

    window: Window
    channels: slice
    reduction: int

    def of(self, image: Tensor) -> Tensor:
        """Return this part of a (channels, 1, height, width) image."""
        part = image[self.channels, *self.window]
        return part.contiguous() if self.reduction == 1 else functional.avg_pool2d(part, self.reduction)
