"""The command line. Each command reads its options, calls the library and prints the result."""
