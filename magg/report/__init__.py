"""What a run says of itself: summary.json, and the page with its pictures."""
