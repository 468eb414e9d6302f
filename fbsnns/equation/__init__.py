"""Problems as users write them, and the frozen `Equation` that all else reads."""
