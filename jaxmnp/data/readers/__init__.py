"""From named columns, in long or wide form, to choice data."""
