"""Methods of estimation, and `fit`, which runs them."""
