"""What the programs say to one another and to their users: the messages, and their transport."""
