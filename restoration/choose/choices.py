"""All that a request leaves open, settled for one image."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from osga_torch.box import make_box
from restoration.choose.box import enclosing
from restoration.model.losses import NOISES
from restoration.model.problem import Model
from restoration.psf.kernel import Psf
from restoration.request import Request


@dataclass(frozen=True, kw_only=True)
class Choices:
    psf: Psf
    motion: tuple[float, float] | None = None  # Length and degrees, if the PSF is a straight motion that was found.
    bounds: tuple[float, float]
    noise: str
    regularizer: str
    solver: str
    lam: float
    # What the search for λ learned about the solve. Both hold only for the very pixels that it saw.
    start: Tensor | None = field(default=None, repr=False)
    stop_at: int | None = None

    def model(self, request: Request, like: Tensor) -> Model:
        return Model(
            psf=self.psf,
            boundary=request.boundary,
            loss=request.loss or NOISES[self.noise],
            regularizer=self.regularizer,
            box=make_box(*self.bounds, like),
            weights=request.weights,
            backend=request.backend,
        )


def reported(choices: list[Choices], request: Request, is_batch: bool) -> dict[str, Any]:
    """The fields of a result that say what was used. For a batch, what was estimated is a list by image."""

    def each(name: str, estimated: bool) -> Any:
        values = [getattr(one, name) for one in choices]
        return values if estimated and is_batch else values[0]

    return {
        "lam": each("lam", request.finds_lam),
        "bounds": enclosing([one.bounds for one in choices]),
        "motion": each("motion", request.finds_psf),
        "solver": choices[0].solver,
    }
