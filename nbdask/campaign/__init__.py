"""Many pulsars from one file: reading it, running their searches, and the table of results."""
