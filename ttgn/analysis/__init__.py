"""What to do with a trained model: evaluate it, measure it, take its statistics."""
