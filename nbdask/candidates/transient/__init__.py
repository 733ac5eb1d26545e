"""The candidates of a transient search: their windows, vetoes and significance."""
