"""The book: what its notebooks call, and how it is executed and built."""
