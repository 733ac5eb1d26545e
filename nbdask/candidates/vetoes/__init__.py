"""A module for each veto."""
