"""Where the tasks run, and how to watch them."""
