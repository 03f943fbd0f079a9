"""Reading a table as people write it. No physics."""
