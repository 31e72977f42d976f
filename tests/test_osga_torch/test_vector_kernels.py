import pytest
import torch

from osga_torch.kernels import agreement, cpu, plain


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 50_001])
def test_numba_equals_plain(dtype, size, two_threads):
    agreement.check(cpu, torch.device("cpu"), dtype, size)
    x = torch.rand(size, dtype=dtype)
    assert cpu.checksum(x) == plain.checksum(x)


def test_the_comparison_notices_a_wrong_kernel(monkeypatch):
    monkeypatch.setattr(cpu, "move", lambda out, *_: None)
    with pytest.raises(AssertionError, match="move"):
        agreement.check(cpu, torch.device("cpu"), torch.float32)


def test_checksum_tells_apart_signs_orders_and_last_bits():
    x = torch.tensor([1.0, 2.0, 3.0])
    variants = [x, -x, x.flip(0), x * torch.tensor([-1, -1, 1]), x.nextafter(torch.tensor([9.0, 0.0, 3.0]))]
    assert len({cpu.checksum(variant) for variant in variants}) == len(variants)
