"""Other methods, written here from their papers, for comparison."""
