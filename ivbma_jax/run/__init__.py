"""Running chains: chunks, devices and progress."""
