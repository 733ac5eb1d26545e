"""The transient statistic: the greatest 2F of a ladder of windows, each a coherent search on its own grid."""
