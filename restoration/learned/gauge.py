"""A small network that reads the kind and the size of a blur off a picture's steepest patches."""

import torch
from torch import Tensor, nn
from torch.nn import functional

KINDS = ("none", "gaussian", "disk", "shake")
PATCH = 64

_WIDTHS = (16, 32, 48, 64)
_SMALLEST_SLOPE = 1e-12


def steepness(patches: Tensor) -> Tensor:
    """How much each of (count, side, side) patches can tell: strong edges count most, and noise little."""
    halved = functional.avg_pool2d(patches, 2)
    down, across = (halved.diff(dim=axis).square().square().mean((1, 2)).sqrt() for axis in (1, 2))
    return down + across


class Gauge(nn.Module):
    """Patches vote with weights that it learns, so one sharp subject can outvote a soft background."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in zip((2, *_WIDTHS), _WIDTHS, strict=False):
            layers += [nn.Conv2d(inputs, outputs, 4, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
            layers += [nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
        self.features = nn.Sequential(*layers)
        self.votes = nn.Conv2d(_WIDTHS[-1], 4, 1)
        self.verdict = nn.Sequential(nn.Linear(_WIDTHS[-1], 64), nn.ReLU(), nn.Linear(64, 2 * len(KINDS)))

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor]:
        """From (pictures, patches, side, side): for each kind its logit, and the log of its RMS radius in pixels."""
        flat = patches.flatten(0, 1)
        slopes = torch.stack([flat.diff(dim=axis, append=flat.narrow(axis, -1, 1)) for axis in (1, 2)], 1)
        slopes = slopes / slopes.square().mean((1, 2, 3), keepdim=True).sqrt().clamp(min=_SMALLEST_SLOPE)
        features = self.features(slopes.contiguous(memory_format=torch.channels_last))
        votes = self.votes(features)
        # (pictures, places, groups, channels of a group): each group of channels has its own vote.
        features, votes = (
            part.permute(0, 2, 3, 1).reshape(len(patches), -1, votes.shape[1], part.shape[1] // votes.shape[1])
            for part in (features, votes)
        )
        logits, log_radii = self.verdict((features * votes.softmax(1)).sum(1).flatten(1)).chunk(2, 1)
        return logits, log_radii
