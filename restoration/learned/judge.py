"""A former name. It goes once nothing imports it."""

from restoration.learned.fusion_network import FusionNetwork

Judge = FusionNetwork
