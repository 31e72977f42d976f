"""Saves and restores the attributes that a checkpoint needs."""

from typing import Any, ClassVar

from torch import Tensor


class Stateful:
    """An object whose `saved` attributes hold numbers, tensors, containers of those, or other Stateful objects."""

    saved: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        """Return a snapshot that later steps do not change, and that `torch.load(weights_only=True)` reads."""
        return {name: _copy(getattr(self, name), None) for name in self.saved}

    def load(self, state: dict[str, Any], like: Tensor) -> None:
        """Restore a snapshot, with its tensors on the device of `like`, and its real ones in that dtype too."""
        for name in self.saved:
            current = getattr(self, name)
            if isinstance(current, Stateful):
                current.load(state[name], like)
            else:
                setattr(self, name, _copy(state[name], like))


def _copy(value: Any, like: Tensor | None) -> Any:
    if isinstance(value, Stateful):
        return value.state()
    if isinstance(value, Tensor):
        if like is None:
            return value.clone()
        return value.to(like.device, like.dtype if value.is_floating_point() else value.dtype, copy=True)
    if isinstance(value, dict):
        return {key: _copy(item, like) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy(item, like) for item in value]
    return value
