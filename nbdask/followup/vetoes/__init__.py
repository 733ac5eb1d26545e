"""The vetoes that signal models share."""
