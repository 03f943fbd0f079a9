"""Other codes' rings, and surveys."""
