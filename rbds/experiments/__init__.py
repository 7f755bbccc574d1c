"""The runs behind the book: their list, how each is made, and where its record is kept."""
