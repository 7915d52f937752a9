"""Each figure, once. Those that the dashboard shows are classes whose `show` takes new numbers."""
