"""What a result keeps of its run, from which it gives its checks and its record when they are first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from osga_torch import Status
from restoration.arrays.layout import Layout
from restoration.choose.plan import Hints, Plan
from restoration.provenance.checks import Excerpt, Figures, as_checks
from restoration.provenance.record import Merging, Record, Saving
from restoration.request import Request


@dataclass(frozen=True, kw_only=True)
class Account:
    """A finished run. The lists have one entry for each image of the batch."""

    layout: Layout
    request: Request
    plans: list[Plan]
    images: Sequence[Excerpt | Figures]
    n_iter: int
    status: Status
    saving: Saving = Saving()
    merging: Merging | None = None

    @cached_property
    def figures(self) -> tuple[Figures, ...]:
        """The checks of each image."""
        return tuple(image.figures() if isinstance(image, Excerpt) else image for image in self.images)

    @property
    def input_sums(self) -> list[float]:
        """The sum of each input image, which tells whether a record was made from the same pixels."""
        return [float(image.sums[0]) if isinstance(image, Excerpt) else image.input_sum for image in self.images]

    @property
    def checks(self) -> dict[str, Any]:
        """The value of `Restoration.checks`."""
        return as_checks(self.figures, bool(self.layout.batch_axes))

    @cached_property
    def record(self) -> dict[str, Any]:
        """The value of `Restoration.record`."""
        outcome = {"saving": self.saving, "n_iter": self.n_iter, "status": self.status, "figures": self.figures}
        return Record.of(self.layout, self.request, self.plans, **outcome, merging=self.merging).to_json()


def without_pixels(plan: Plan) -> Plan:
    """Return the plan without the hints that hold images, which would otherwise live as long as the result."""
    components = tuple(map(without_pixels, plan.components))
    return replace(plan, components=components, hints=Hints(stop_at=plan.hints.stop_at))
