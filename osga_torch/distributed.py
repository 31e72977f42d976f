"""OSGA on several processes.

Under data parallelism every process holds the whole vector, and follows the first one's sums so that all take
the same steps. With DTensor parameters every coordinate is owned by exactly one process, and sums are added up.
"""

import sys
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from osga_torch.box import Box, make_box
from osga_torch.space import Combine


def in_process_group() -> bool:
    """Return whether torch.distributed runs with more than one process."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_sharded(tensor: Any) -> bool:
    """Return whether the tensor is a DTensor."""
    # Importing the module takes a second, and without it there can be no DTensor.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def averaged(loss: float, device: torch.device) -> float:
    """Return the mean of the loss over all processes, to match the gradients that DDP and FSDP average."""
    total = torch.tensor(loss, dtype=torch.float64, device=device)
    dist.all_reduce(total)
    return total.item() / dist.get_world_size()


def sum_combiner(sharded: bool, device: torch.device) -> Combine:
    """Return a function that adds up the sums of all processes if they are sharded, or else takes the first's."""

    def combine(sums: Tensor) -> Tensor:
        shared = sums.to(device)
        if sharded:
            dist.all_reduce(shared)
        else:
            dist.broadcast(shared, 0)
        return shared.to(sums.device)

    return combine


class Shard:
    """This process's part of one parameter. Of the processes that hold the same part, the first owns it."""

    def __init__(self, tensor: Any, among_sharded: bool) -> None:
        self.tensor = tensor
        self._replica_groups: list[Any] = []
        if is_sharded(tensor):
            mesh = tensor.device_mesh
            if mesh.size() != dist.get_world_size():
                raise ValueError("OSGA needs the device mesh of each DTensor parameter to span all processes")
            self._replica_groups = [mesh.get_group(i) for i, p in enumerate(tensor.placements) if p.is_replicate()]
        elif among_sharded:
            self._replica_groups = [dist.group.WORLD]
        owner = all(dist.get_rank(group) == 0 for group in self._replica_groups)
        self.owned_size = self.local(tensor).numel() if owner else 0

    def local(self, tensor: Any) -> Tensor:
        """Return this process's part of the parameter, or of a tensor of its shape. Complex numbers become pairs."""
        if not is_sharded(self.tensor):
            return torch.view_as_real(tensor.detach().resolve_conj()) if tensor.is_complex() else tensor.detach()
        mesh, placements = self.tensor.device_mesh, self.tensor.placements
        if not is_sharded(tensor):
            from torch.distributed.tensor import distribute_tensor

            tensor = distribute_tensor(
                tensor.expand(self.tensor.shape).contiguous(), mesh, placements, src_data_rank=None
            )
        tensor = tensor.detach()
        return (tensor if tensor.placements == placements else tensor.redistribute(mesh, placements)).to_local()

    def box(self, lb: Any, ub: Any) -> Box:
        """Return the checked bounds of this process's part."""
        if self.tensor.is_complex() and not (lb is None and ub is None):
            raise TypeError("OSGA cannot bound complex parameters; optimise torch.view_as_real of them instead")
        if is_sharded(self.tensor):
            lb, ub = (self.local(bound) if isinstance(bound, Tensor) else bound for bound in (lb, ub))
        return make_box(lb, ub, self.local(self.tensor))

    def read(self, tensor: Tensor, piece: Tensor) -> None:
        """Copy the owned part of a tensor of the parameter's shape into a piece of the flat vector."""
        local = self.local(tensor)  # Every process must take part, owner or not.
        if self.owned_size:
            piece.view(local.shape).copy_(local)

    def write(self, piece: Tensor) -> None:
        """Copy a piece of the flat vector into the parameter, on every process that holds this part."""
        local = self.local(self.tensor)
        if self.owned_size:
            local.copy_(piece.view(local.shape))
        for group in self._replica_groups:
            shared = local.contiguous()
            dist.broadcast(shared, group=group, group_src=0)
            local.copy_(shared)
