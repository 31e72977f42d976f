"""Two gloo processes on loopback against one process. The processes run this file."""

import json
import os
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist

from osga_torch import OSGA

GENERATOR = torch.Generator().manual_seed(0)
INPUTS, TARGETS = (torch.randn(40, width, generator=GENERATOR, dtype=torch.float64) for width in (7, 1))
UPPER = torch.linspace(0.02, 0.2, 7, dtype=torch.float64)


def fit(weight, bias, predict, targets, history_size):
    optimizer = OSGA([{"params": [weight], "ub": UPPER}, {"params": [bias]}], -0.1, 1, history_size=history_size)

    def closure():
        loss = (predict() - targets).square().mean()
        loss.backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(6)] + [optimizer.lower_bound]


def new_model():
    model = torch.nn.Linear(7, 1, dtype=torch.float64)
    torch.nn.init.zeros_(model.weight)
    torch.nn.init.zeros_(model.bias)
    return model


def data_parallel(history_size):
    model, half = new_model(), slice(dist.get_rank(), None, 2)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    return fit(model.weight, model.bias, lambda: wrapped(INPUTS[half]), TARGETS[half], history_size)


def sharded(history_size):
    from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

    model = new_model()
    weight = torch.nn.Parameter(distribute_tensor(model.weight.detach(), init_device_mesh("cpu", (2,)), [Shard(1)]))
    return fit(weight, model.bias, lambda: INPUTS @ weight.full_tensor().T + model.bias, TARGETS, history_size)


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    command = [sys.executable, __file__, str(tmp_path / "store")]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE, env=environment) for rank in range(2)]
    try:
        first, second = (json.loads(rank.communicate(timeout=200)[0].splitlines()[-1]) for rank in ranks)
    finally:
        for rank in ranks:
            rank.kill()
    assert first == second
    for history_size, runs in zip((0, None), first, strict=True):
        model = new_model()
        alone = fit(model.weight, model.bias, lambda model=model: model(INPUTS), TARGETS, history_size)
        assert runs == [pytest.approx(alone, rel=1e-7)] * 2


if __name__ == "__main__":
    dist.init_process_group("gloo", f"file://{sys.argv[1]}", rank=int(sys.argv[2]), world_size=2)
    print(json.dumps([[data_parallel(size), sharded(size)] for size in (0, None)]))
    dist.destroy_process_group()
