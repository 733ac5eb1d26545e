"""The schedulers that run the tasks, and the dashboard that shows their progress."""
