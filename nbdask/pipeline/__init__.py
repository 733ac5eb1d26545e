"""The steps of a search, and the public classes `Search` and `Result`. Start reading at ``steps.py``."""
