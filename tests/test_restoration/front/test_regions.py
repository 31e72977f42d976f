"""Several regions, from Python and from the command."""

import numpy as np
import pytest

from restoration import InputError, deblur

BOXES = [(2, 2, 12, 12), (20, 16, 10, 14)]
IMAGE = np.random.default_rng(0).random((32, 32), np.float32)


def test_each_box_changes_and_nothing_between_them(osga):
    inside = np.zeros(IMAGE.shape, bool)
    inside[2:14, 2:14] = inside[20:30, 16:30] = True
    image = deblur(IMAGE, "gaussian:1", 0.05, region=BOXES, max_iter=3).image
    assert np.array_equal(image[~inside], IMAGE[~inside]) and (image != IMAGE)[inside].mean() > 0.95
    np.save("y.npy", IMAGE)
    flags = "--psf gaussian:1 --lam 0.05 --max-iter 3 --region 2,2,12,12 --region 20,16,10,14"
    osga("deblur", "y.npy", "-o", "x.npy", *flags.split())
    assert np.allclose(np.load("x.npy"), image)


@pytest.mark.parametrize(
    ("region", "named"),
    [
        ([], "one box"),
        ([BOXES[0], (1, 2, 3)], "region 2 of 2"),
        ([(1, 2, 0, 4), BOXES[0]], "region 1 of 2"),
        ([BOXES[0], IMAGE > 0.5], "region 2 of 2"),
        ([BOXES[0], (30, 0, 9, 9)], "outside"),
        (BOXES * 17, "1 to 32 boxes"),
    ],
)
def test_a_bad_list_of_regions_is_named(region, named):
    with pytest.raises(InputError, match=named):
        deblur(IMAGE, "gaussian:1", 0.05, region=region)
