"""The training code that scripts/train.py runs. Restoring an image imports none of it."""
