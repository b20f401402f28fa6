"""Torch's plumbing: reading batches, following `.grad` and devices, checkpoints, processes."""
