"""What a search will cost and what it can detect, before it is run."""
