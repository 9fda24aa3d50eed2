"""Reading the text files that users write: their encoding, and tables."""
