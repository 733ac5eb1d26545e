"""The commands: options in, results out, and no science."""
