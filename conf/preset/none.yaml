# The tuned defaults: no preset.
