"""Reading and writing results, tables, lattices and studies."""
