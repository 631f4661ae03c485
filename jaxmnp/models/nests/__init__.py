"""The nested and cross-nested logit: its kernel, and the parameters that it adds."""
