"""Speed, as ratios to a peer in the same run. Run them with nothing else running."""
