"""The result that every restoration returns."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from osga_torch import Status


@dataclass(frozen=True)
class Restoration:
    """A restored image, with its objective, a proven lower bound, and all that was chosen on the way.

    For a batch, the objective, the bound and the history are sums, and whatever was estimated is a list with one entry
    for each image.

    Attributes:
        image: the result, in floating point. It has the input's kind of array, shape and device.
        objective: the unsmoothed objective at the image. It is NaN for the learned prior, which has none.
        lower_bound: a number that is proven not to exceed the minimum. It is −∞ if nothing is proven.
        lam: the regularizer's weight λ that was used.
        bounds: the range of values that was allowed.
        motion: with psf="motion:auto", (length in pixels, angle in degrees), or None if no such blur was found.
        n_iter: the number of iterations.
        status: why the solver stopped, as an `osga_torch.Status`.
        solver: the solver's name.
        backend: the name of the kernels that ran.
        history: the best objective known at the start and after each iteration. Unless there is a callback, ADMM scores
            only every tenth iterate and the last, and the multiplicative solvers only those at which they may stop.
        psf: the point spread function that was used, as the input's kind of array. It is `[[1]]` for no blur.
        field: the `PsfField` of a blur that varies over the frame, or None. `psf` is then the PSF at the centre.
        noise: the noise model that was used.
        regularizer: the regularizer that was used.
        gamma: the transfer function that was undone, or None.
        kind: "photo", "microscopy" or "astronomy"; or None for a model that the caller stated.
        changed: false if the image is the input, and then the message says why.
        confidence: for a photo, a (height, width) map from 0 to 1 of how far the deblurred result was trusted.
        expected_gain: the predicted gain over the input in dB, within the regions if there are any. It is 0 for a photo
            that is left unchanged, and None where nothing predicts it, as for a measurement.
    """

    image: Any
    objective: float
    lower_bound: float
    lam: Any
    bounds: tuple[float, float]
    motion: Any
    n_iter: int
    status: Status
    solver: str
    backend: str
    history: list[float] = dataclasses.field(repr=False)
    advice: str = dataclasses.field(default="", repr=False)  # The last sentences of `message`.
    psf: Any = dataclasses.field(default=None, repr=False)
    noise: Any = "gaussian"
    regularizer: Any = "itv"
    gamma: Any = None
    kind: Any = None
    findings: str = dataclasses.field(default="", repr=False)  # The first sentences of `message`.
    field: Any = dataclasses.field(default=None, repr=False)
    changed: Any = True
    confidence: Any = dataclasses.field(default=None, repr=False)
    expected_gain: Any = None
    # These two are private: a `provenance.residual.Fit` for one solve, and a `provenance.account.Account` for a run.
    fit: Any = dataclasses.field(default=None, repr=False, compare=False)
    account: Any = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def checks(self) -> Any:
        """A dictionary of `residual`, `flux`, `resolution_before` and `resolution_after`, computed on first use.

        The residual is the RMS misfit of the re-blurred result in units of the noise, and the flux is the result's sum
        over the input's. The resolutions are the lateral FWHM of a point, in pixels. In a batch each is a list.
        It is None in a callback, and for `reconstruct`.
        """
        return None if self.account is None else self.account.checks

    @property
    def record(self) -> Any:
        """A JSON-ready dictionary from which `restore(y, like=record)` repeats the run, or None as for `checks`."""
        return None if self.account is None else self.account.record

    @property
    def message(self) -> str:
        """Sentences for the user that say what was found, what was done, and why the solver stopped."""
        is_routine = bool(self.findings) and self.status == Status.SETTLED  # The findings say enough then.
        return " ".join(filter(None, (self.findings, "" if is_routine else self.status.message, self.advice)))


Callback = Callable[[Restoration], bool | None]
LEAST_FINISHED_FIRST = (Status.CALLBACK, Status.MAX_ITER, Status.STALLED, Status.SETTLED, Status.CONVERGED)


def combined(results: list[Restoration]) -> Restoration:
    """Return the least finished of a batch's results, with the objectives, bounds and histories of all summed."""
    n_iter = max(result.n_iter for result in results)
    return dataclasses.replace(
        min(results, key=lambda result: LEAST_FINISHED_FIRST.index(result.status)),
        objective=sum(result.objective for result in results),
        lower_bound=sum(result.lower_bound for result in results),
        n_iter=n_iter,
        changed=any(result.changed for result in results),
        history=[sum(result.history[min(k, result.n_iter)] for result in results) for k in range(n_iter + 1)],
    )
