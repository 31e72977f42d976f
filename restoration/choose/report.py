"""The fields of a result that say which settings were used."""

from operator import attrgetter
from typing import Any

import numpy as np

from restoration.choose.plan import Action, Plan
from restoration.choose.shared.box import enclosing
from restoration.options import is_auto
from restoration.psf.field import Field
from restoration.psf.kernel import ChannelPsfs
from restoration.request import Request, Subject

_MOST_FINDINGS = 6


def reported(plans: list[Plan], request: Request, is_batch: bool) -> dict[str, Any]:
    """Return those fields for the plans of a batch's images. In a batch, an estimated value is a list by image."""

    def each(path: str, is_estimated: bool) -> Any:
        values = list(map(attrgetter(path), plans))
        return values if is_estimated and is_batch else values[0]

    def shared(path: str) -> Any:
        return each(path, len(set(map(attrgetter(path), plans))) > 1)

    psfs_differ = any(not np.array_equal(plan.psf.weights, plans[0].psf.weights) for plan in plans[1:])
    psf = each("psf", request.finds_psf or isinstance(request.psf, ChannelPsfs) or psfs_differ)
    fields = [one.public() if isinstance(one, Field) else None for one in (psf if isinstance(psf, list) else [psf])]
    gains = [_expected_gain(plan, request) for plan in plans]
    return {
        "lam": each("method.lam", is_auto(request.lam)),
        "bounds": enclosing([plan.bounds for plan in plans]),
        "motion": each("motion", request.finds_psf),
        "psf": [one.centred() for one in psf] if isinstance(psf, list) else psf.centred(),
        "field": fields if isinstance(psf, list) and any(fields) else fields[0],
        "findings": findings_of(plans, request.subject),
        "solver": shared("method.solver"),
        "regularizer": shared("method.regularizer"),
        "noise": shared("sensor.noise"),
        "gamma": shared("sensor.gamma"),
        "kind": shared("kind"),
        "expected_gain": gains if is_batch and any(gain is not None for gain in gains) else gains[0],
    }


def findings_of(plans: list[Plan], subject: Subject) -> str:
    """Return the sentences of a batch's plans, each once. Those that hold for only some channels follow their name."""
    by_channel: dict[str | None, dict[str, None]] = {}
    for index, plan in enumerate(plans):
        by_channel.setdefault(subject.channel_of(index), {}).update(dict.fromkeys(plan.findings))
    first, *others = by_channel.values()
    shared = [sentence for sentence in first if all(sentence in sentences for sentences in others)]
    parts = shared[:_MOST_FINDINGS]
    for name, sentences in by_channel.items():
        if own := [sentence for sentence in sentences if sentence not in shared]:
            parts += [f"{name}:", *own[:_MOST_FINDINGS]]
    return " ".join(parts)


def _expected_gain(plan: Plan, request: Request) -> float | None:
    """Return the predicted gain in dB, which is 0 for a photo that is left unchanged."""
    is_unchanged = plan.kind == "photo" and (plan.action is Action.COPY or request.amount == 0)
    return 0.0 if is_unchanged else plan.expected_gain
