"""Channel codes as a link uses them."""
