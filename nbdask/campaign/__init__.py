"""Campaigns: read a file that lists many pulsars, run their searches, and tabulate the results."""
