"""The levels below the user's mesh: coarse spaces on it, which are control variates for it."""
