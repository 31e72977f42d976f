"""The records that pass from one stage of blind deblurring to the next. None of them holds an image or ever changes."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from restoration.blind.budget import Budget
from restoration.choose.plan import Plan
from restoration.psf.kernel import Psf
from restoration.steps.base import Step


class Facts(NamedTuple):
    """What selection knows of the picture. `Evidence` defines each of these."""

    budget: Budget
    is_document: bool
    is_slight: bool
    may_have_long_blur: bool


class Kind(Enum):
    """The families of hypotheses that scoring and selection treat differently."""

    DEFOCUS = auto()  # One round kernel.
    PARAMETRIC = auto()  # One kernel of a motion with few parameters, such as a straight line.
    SHAKE = auto()  # One kernel of any shape, which may be refined.
    VARYING = auto()  # A PSF field for the whole frame.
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


class Trial(NamedTuple):
    """The outcome of deconvolving one crop."""

    gain: float  # The gain in PSNR over the photo, in dB, as the fusion network predicts it.
    edge_ratio: float  # The area of the result's edges over that of the photo's. Ringing takes it above 1.


@dataclass(frozen=True, eq=False)
class Screened:
    """A uniform hypothesis with its quick scores. A trial is None if it was not run."""

    hypothesis: Hypothesis
    support: float  # Its log-likelihood ratio against no blur in the power spectrum, in nats per frequency.
    full_size: Trial | None = None
    half_size: Trial | None = None


@dataclass(frozen=True, eq=False)
class Tuned:
    """A hypothesis with a complete plan, and that plan's scores."""

    hypothesis: Hypothesis
    plan: Plan
    gain: float  # The predicted gain in dB on the most informative crop.
    is_confirmed: bool = False  # Whether that gain is high, and the plan also suits the budget's other crops.
    shows_everywhere: bool = False  # Whether the kernel's zeros show in the spectrum of each quarter of the picture.


class Scores(NamedTuple):
    """The scores so far. Estimators may start from them, and selection decides on them."""

    screened: tuple[Screened, ...] = ()
    winner: Hypothesis | None = None  # The best uniform hypothesis, once screening is over and if there is one.
    tuned: tuple[Tuned, ...] = ()


class Usage(NamedTuple):
    """How much the fusion network would use one plan's result, beside those of the other plans."""

    mean_weight: float  # Its blending weight, averaged over the pixels.
    lead: float  # The fraction of the pixels at which it has the highest weight, and the photo has less than half.
