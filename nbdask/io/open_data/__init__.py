"""Open data by the name of a run: each file is downloaded, has its bands extracted, and is deleted."""
