"""From distributions to reserve, and from reserve to money and scores."""
