"""Daily bids: from the files as they stand to a folder for each day."""
