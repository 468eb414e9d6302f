"""u as a stored function, which depends on none of the code that trained it."""
