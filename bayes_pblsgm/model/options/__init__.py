"""Check the user's options, and build a model's specification from them."""
