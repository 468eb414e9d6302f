"""The frozen `Equation` that all else reads, its parts, and the interface of its events."""
