"""The command line: Hydra, commands and launchers."""
