"""Every workaround for the XLA compiler, behind functions whose names say what they compute."""
