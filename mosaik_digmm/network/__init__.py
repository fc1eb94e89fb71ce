"""Who talks to whom, and the two calls that cross between MPs: sum and collect."""
