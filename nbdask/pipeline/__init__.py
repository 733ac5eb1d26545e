"""The steps of a search in order, and the classes that users hold."""
