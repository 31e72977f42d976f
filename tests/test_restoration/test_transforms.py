import torch
from support import blocks
from torchvision import tv_tensors
from torchvision.transforms import v2

from restoration import psnr
from restoration.transforms import AddNoise, Blur, Restore

CLEAN = tv_tensors.Image(torch.tensor(blocks((48, 48))).float().expand(3, -1, -1))
DEGRADE = v2.Compose([Blur("disk:2"), AddNoise("gaussian", 0.01)])


class Pairs(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, _):
        observed = DEGRADE(CLEAN)
        return observed, Restore("disk:2")(observed)


def test_forked_workers_restore_their_own_noise():
    Pairs()[0]
    first, second = torch.utils.data.DataLoader(
        Pairs(), None, num_workers=2, multiprocessing_context="fork", timeout=100
    )
    assert (first[0] - second[0]).std() > 0.01
    assert all(psnr(restored, CLEAN) > psnr(observed, CLEAN) + 5 for observed, restored in (first, second))


def test_masks_and_labels_pass_through():
    mask = tv_tensors.Mask(torch.eye(48))
    image, same, label = DEGRADE(CLEAN, mask, 3)
    assert isinstance(image, tv_tensors.Image) and not torch.equal(image, CLEAN) and same is mask and label == 3
