"""The loop of iterations, compiled for the devices and kept on disk."""
