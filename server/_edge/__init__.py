"""Taking in offloaded samples, and training on them."""
