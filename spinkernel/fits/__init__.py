"""lmfit models and the records of their results."""
