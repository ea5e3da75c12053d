"""What makes a look fall and what it sees, with the calendar of a trial."""
