"""A node's side: its reports, and what it makes of orders."""
