"""The objective that is minimised: operators, losses, regularizers, and the problem that joins them."""
