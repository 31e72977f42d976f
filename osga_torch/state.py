"""Saving and restoring the attributes that a checkpoint needs."""

from typing import Any, ClassVar

from torch import Tensor


class Stateful:
    """`saved` names attributes that hold numbers, tensors, containers of those, or other Stateful objects."""

    saved: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        """A snapshot that later steps do not change, and that `torch.load(weights_only=True)` reads."""
        return {name: _copy(getattr(self, name), None) for name in self.saved}

    def load(self, state: dict[str, Any], like: Tensor) -> None:
        """Restore a snapshot, with its vectors moved to the device and dtype of `like`."""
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
        return value.clone() if like is None else value.to(like, copy=True)
    if isinstance(value, dict):
        return {key: _copy(item, like) for key, item in value.items()}
    if isinstance(value, list):
        return [_copy(item, like) for item in value]
    return value
