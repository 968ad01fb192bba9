"""What the callback knows about Lightning's Trainer. It holds for ``pytorch_lightning`` and ``lightning.pytorch``."""
