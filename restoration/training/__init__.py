"""What scripts/train.py runs. Restoring imports none of it."""
