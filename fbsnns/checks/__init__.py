"""How far to trust a trained u: estimates on fresh paths, and the verdict."""
