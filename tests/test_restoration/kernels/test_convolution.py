"""The networks' fused layers, against their plain twins and SciPy."""

import numpy as np
import pytest
import torch
from scipy import signal

from restoration.kernels import cpu, plain
from restoration.kernels.interface import LINEAR, RECTIFIED, Activation
from restoration.learned.fusion_network import FusionNetwork
from restoration.learned.network import Prior
from restoration.learned.weights import trained


@pytest.mark.parametrize("activation", [LINEAR, RECTIFIED, Activation(taming=0.5)])
@pytest.mark.parametrize(("inputs", "outputs"), [(32, 32), (24, 24), (36, 24), (32, 12), (16, 48)])
@pytest.mark.parametrize("size", [(1, 1), (3, 9), (12, 8), (61, 70)])
def test_a_layer_agrees_with_its_twin(activation, inputs, outputs, size):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, inputs, *size), (outputs, inputs, 3, 3), (2, outputs, *size), (2, outputs)
    x, weight, base, biases = (torch.randn(shape, generator=generator) for shape in shapes)
    fused, twin = (kernels.convolution(weight / inputs) for kernels in (cpu, plain))
    for arguments in ((biases[0], activation), (biases[0], activation, base), (biases, activation, base)):
        torch.testing.assert_close(fused(x, *arguments), twin(x, *arguments), atol=1e-4, rtol=0)


def test_a_layer_correlates_as_scipy_does():
    rng = np.random.default_rng(0)
    x, weight = rng.random((1, 16, 13, 10), np.float32), rng.random((16, 16, 3, 3), np.float32)
    found = cpu.convolution(torch.from_numpy(weight))(torch.from_numpy(x), torch.zeros(16))
    padded = np.pad(x[0], ((0, 0), (1, 1), (1, 1)))
    np.testing.assert_allclose(found[0], [signal.correlate(padded, taps, "valid")[0] for taps in weight], rtol=1e-4)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_fused_networks_agree_with_the_plain_ones(channels):
    x, z = torch.rand(2, 1, channels, 40, 56, generator=torch.Generator().manual_seed(0))

    def outputs(backend):
        prior, fusion = (trained(kind, x.device, backend) for kind in (Prior, FusionNetwork))
        return prior(x, z, prior.stage(1, *torch.tensor([[0.01], [0.2], [channels == 3]]))), *fusion(x, z)

    torch.testing.assert_close(outputs("numba"), outputs("torch"), atol=1e-3, rtol=0)
