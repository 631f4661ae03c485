"""How work is run: in blocks, on devices and hosts, with checkpoints and progress."""
