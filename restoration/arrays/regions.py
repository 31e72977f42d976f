"""The former name of soft_masks.py. It goes once nothing imports it."""

from restoration.arrays.soft_masks import feathered, grown, ramp

__all__ = ["feathered", "grown", "ramp"]
