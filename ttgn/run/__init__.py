"""The command line, run folders, reports and plots. Only this package knows Hydra and files."""
