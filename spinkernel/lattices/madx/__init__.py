"""MAD-X's sequences and tables of errors."""
